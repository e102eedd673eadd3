CREATE EXTENSION IF NOT EXISTS ambit;

-- The namespace ("alice", "notes") is stored as alice.notes, and lies at memory/alice/notes.
SELECT ambit.protect('store', scope_path => 'memory/{prefix:.}');

-- The client picks a thread's id, so a thread belongs to whoever writes to it first.
SELECT ambit.protect('checkpoints',       scope_path => 'threads/{thread_id}', creator => 'rwx');
SELECT ambit.protect('checkpoint_blobs',  scope_path => 'threads/{thread_id}', creator => 'rwx');
SELECT ambit.protect('checkpoint_writes', scope_path => 'threads/{thread_id}', creator => 'rwx');

GRANT SELECT, INSERT, UPDATE, DELETE ON store, checkpoints, checkpoint_blobs, checkpoint_writes TO graph_agent;
SELECT ambit.confine_role('graph_agent');

SELECT ambit.create_agent(name, 'bot'), ambit.create_scope('memory/' || name), ambit.grant_mode(name, 'memory/' || name, 'rwx')
FROM unnest('{alice,bob}'::text[]) name;
