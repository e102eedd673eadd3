-- A shop, for analyst_queries.sql. A third of each table's rows belong to another house.
CREATE EXTENSION pg_trgm;
CREATE EXTENSION vector;
CREATE TYPE status AS ENUM ('new', 'paid', 'shipped');
CREATE TYPE cents_range AS RANGE (subtype = integer);
CREATE DOMAIN email AS text CHECK (VALUE LIKE '%@%');
SELECT ambit.create_scope('globex');

CREATE TABLE customers AS
SELECT n AS id,
       ambit.scope_id(CASE WHEN n <= 20 THEN 'acme' ELSE 'globex' END) AS scope_id,
       nullif(n / 2, 0) AS referrer,
       (ARRAY['Ada Lovelace', 'Alan Turing', 'Grace Hopper', 'Émilie du Châtelet'])[n % 4 + 1] || ' ' || n AS name,
       format('user%s@%s.example', n, (ARRAY['north', 'south'])[n % 2 + 1])::email AS email,
       (ARRAY['FR', 'GB', 'US'])[n % 3 + 1] AS country,
       date '1980-01-31' + n * 211 AS born,
       inet '192.0.2.0' + n * 5 AS address,
       point(n % 7, n % 5) AS place
FROM generate_series(1, 30) n;

CREATE TABLE orders AS
SELECT n AS id, c.scope_id, c.id AS customer_id,
       (enum_range(NULL::status))[n / 7 % 3 + 1] AS status,
       (n * 37 % 500 + 0.99)::numeric(8, 2) AS amount,
       n % 5 + 1 AS quantity,
       nullif(n % 4, 0) * 0.05::float8 AS discount,
       placed, tstzrange(placed, placed + (n % 9 + 1) * interval '1 day') AS delivery,
       (ARRAY['gift', 'rush', 'bulk', 'repeat'])[n % 3 + 1:n % 2 + 3] AS labels,
       jsonb_build_object('channel', (ARRAY['web', 'shop'])[n % 2 + 1], 'coupon', nullif(n % 3, 0), 'items',
           jsonb_build_array(jsonb_build_object('sku', 'A' || n % 4, 'price', n % 50), '{"sku": "B", "price": 5}'::jsonb)
       ) AS details,
       xmlelement(name invoice, xmlattributes(n AS number), xmlelement(name line, n % 50), xmlelement(name line, 5)) AS invoice
FROM generate_series(1, 180) n
JOIN customers c ON c.id = n % 30 + 1,
LATERAL (SELECT timestamptz '2025-01-01 00:00+00' + n * interval '41 hours 7 minutes') AS t (placed);

CREATE TABLE reviews AS
SELECT id, scope_id, body, to_tsvector('english', body) AS words,
       ARRAY[id % 7 + 1, id % 5, id % 3]::vector(3) AS embedding
FROM customers,
LATERAL (SELECT (ARRAY['The quick delivery was a pleasant surprise', 'Broken lid, and slow refunds',
                       'Great coffee grinder, delivered quickly'])[id % 3 + 1]) AS t (body);

ALTER TABLE customers ADD PRIMARY KEY (id);
CREATE INDEX ON reviews USING gin (words);
CREATE INDEX ON reviews USING gin (body gin_trgm_ops);
CREATE INDEX ON reviews USING hnsw (embedding vector_l2_ops);
SELECT ambit.protect(tbl, 'scope_id') FROM unnest('{customers,orders,reviews}'::regclass[]) tbl;
CREATE VIEW revenue WITH (security_invoker) AS
SELECT country, sum(amount) AS total FROM orders JOIN customers c ON c.id = customer_id GROUP BY country;
ANALYZE;
