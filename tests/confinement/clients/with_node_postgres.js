// Uses a connection string through node-postgres's pool, and prints what it got as JSON.
import pg from "pg";

const pool = new pg.Pool({ connectionString: process.argv[2], max: 1, statement_timeout: 10_000 });
const bodies = async (query) => (await pool.query(query)).rows.map((row) => row.body);
const byId = (id) => bodies({ name: "by id", text: "SELECT body FROM notes WHERE id = $1", values: [id] });

const client = await pool.connect();
await client.query("BEGIN");
await client.query("INSERT INTO notes (scope_id, body) VALUES (ambit.scope_id($1), $2)", ["acme", "From Node"]);
await client.query("COMMIT");
client.release();

const outcome = {
  all: await bodies("SELECT body FROM notes ORDER BY id"),
  prepared: [await byId(1), await byId(3)],
  closed: await bodies("SELECT * FROM salaries").catch((error) => JSON.parse(error.detail).error),
};
await pool.end();
console.log(JSON.stringify(outcome));
