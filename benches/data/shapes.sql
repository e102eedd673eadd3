-- The data of shapes.py: 100,000 scopes under one parent, a chain of 64, and tables of 500,000 rows.

SELECT ambit.create_agent(name) FROM unnest('{admin,guest,deep,one_grant,many_grants,many_groups}'::text[]) name;
SELECT ambit.create_scope('elsewhere');
SELECT count(ambit.create_scope('flat/' || n, id => md5(n::text)::uuid)) FROM generate_series(1, 100000) n;
SELECT ambit.create_scope('deep' || repeat('/down', 63), id => md5('0')::uuid);

SELECT ambit.grant_mode('admin', 'flat', 'rwx'), ambit.grant_mode('admin', 'elsewhere', 'rwx'),
       ambit.grant_mode('deep', 'deep', 'r--'), ambit.grant_mode('one_grant', 'flat/2', 'r--');
SELECT count(ambit.grant_mode('many_grants', 'flat/' || n, 'r-x')) FROM generate_series(2, 100000, 2) n;
SELECT ambit.create_agent('group' || n, 'group'), ambit.add_member('group' || n, 'many_groups'),
       ambit.grant_mode('group' || n, 'flat/' || n, 'r--')
FROM generate_series(1, 200) n;

CREATE TABLE docs AS
SELECT n AS id, md5((n % 100001)::text)::uuid AS scope_id, n AS created, md5(n::text) AS body
FROM generate_series(0, 499999) n;
CREATE TABLE sets AS
SELECT id, jsonb_build_array(jsonb_build_array(scope_id), jsonb_build_array(scope_id, md5('1')::uuid)) AS scopes, body
FROM docs WHERE scope_id <> md5('0')::uuid;
CREATE TABLE listed AS
SELECT id, CASE WHEN id % 1000 = 1 THEN 'one_grant' ELSE 'user' || id % 5000 END AS owner,
       CASE WHEN id % 2 = 0 THEN '{admin,guest}'::text[] ELSE '{guest}' END AS readers,
       '{}'::text[] AS writers, 'shared' AS access_policy, body
FROM docs;
ALTER TABLE docs ADD PRIMARY KEY (id);

SELECT ambit.protect('docs', 'scope_id'), ambit.protect('sets', 'scopes'), ambit.protect('listed', acl => true);
GRANT SELECT ON docs, sets, listed TO app, no_rls;
VACUUM ANALYZE;
