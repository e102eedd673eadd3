-- joins
SELECT c.name, sum(o.amount) FROM customers c JOIN orders o ON o.customer_id = c.id GROUP BY c.id ORDER BY 2 DESC, 1 LIMIT 5;
SELECT c.id, r.name FROM customers c LEFT JOIN customers r ON r.id = c.referrer ORDER BY 1;
SELECT id, name, body FROM customers FULL JOIN reviews USING (id) ORDER BY id;
SELECT count(*) FROM customers NATURAL JOIN reviews CROSS JOIN (VALUES (1), (2)) v (n);
SELECT id FROM customers c WHERE EXISTS (SELECT FROM orders WHERE customer_id = c.id AND amount > 450) ORDER BY 1;
SELECT id FROM customers WHERE id NOT IN (SELECT customer_id FROM orders WHERE amount > 480) ORDER BY 1;
SELECT id FROM orders WHERE amount >= ALL (SELECT amount FROM orders) ORDER BY 1;
SELECT id, (SELECT max(placed) FROM orders WHERE customer_id = c.id) FROM customers c ORDER BY 1;
SELECT id FROM customers INTERSECT SELECT quantity FROM orders EXCEPT SELECT 2 UNION SELECT 99 ORDER BY 1;
SELECT DISTINCT ON (customer_id) customer_id, amount FROM orders ORDER BY customer_id, placed DESC;
SELECT quantity FROM orders ORDER BY quantity USING > OFFSET 2 FETCH FIRST 3 ROWS WITH TIES;
SELECT id FROM orders WHERE (quantity, amount) > (4, 300) AND discount IS DISTINCT FROM 0.1 ORDER BY 1;
SELECT * FROM revenue ORDER BY country;
SELECT count(*) FROM orders TABLESAMPLE BERNOULLI (50) REPEATABLE (1);
SELECT count(*) FROM orders TABLESAMPLE SYSTEM (100);

-- lateral joins
SELECT c.id, o.amount FROM customers c, LATERAL (SELECT amount FROM orders WHERE customer_id = c.id ORDER BY amount DESC LIMIT 2) o ORDER BY 1, 2;
SELECT c.id, o.n FROM customers c LEFT JOIN LATERAL (SELECT count(*) n FROM orders WHERE customer_id = c.id) o ON true ORDER BY 1;
SELECT id, label, position FROM orders, unnest(labels) WITH ORDINALITY l (label, position) ORDER BY 1, 3;
SELECT id, unit FROM orders, generate_series(1, quantity) unit ORDER BY 1, 2;
SELECT id, measure, value FROM orders, LATERAL (VALUES ('amount', amount), ('quantity', quantity)) v (measure, value) ORDER BY 1, 2;
SELECT id, z.* FROM orders, ROWS FROM (unnest(labels), jsonb_object_keys(details)) z (label, key) ORDER BY 1, 2, 3;

-- common table expressions
WITH RECURSIVE chain AS (SELECT id, 0 AS depth FROM customers WHERE referrer IS NULL UNION ALL SELECT c.id, depth + 1 FROM customers c JOIN chain ON c.referrer = chain.id) SELECT * FROM chain ORDER BY 1;
WITH RECURSIVE chain AS (SELECT id FROM customers WHERE id = 1 UNION ALL SELECT c.id FROM customers c JOIN chain ON c.referrer = chain.id) SEARCH DEPTH FIRST BY id SET place SELECT id FROM chain ORDER BY place;
WITH RECURSIVE chain AS (SELECT id FROM customers WHERE id = 1 UNION ALL SELECT c.id FROM customers c JOIN chain ON c.referrer = chain.id) SEARCH BREADTH FIRST BY id SET place SELECT id FROM chain ORDER BY place;
WITH RECURSIVE ring (n) AS (SELECT 1 UNION ALL SELECT n % 5 + 1 FROM ring) CYCLE n SET looped USING path SELECT * FROM ring;
WITH RECURSIVE fibonacci (a, b) AS (VALUES (0::numeric, 1::numeric) UNION SELECT b, a + b FROM fibonacci WHERE b < 1e20) SELECT max(a) FROM fibonacci;
WITH RECURSIVE up AS (SELECT referrer, ARRAY[id] AS path FROM customers WHERE id = 19 UNION ALL SELECT c.referrer, path || c.id FROM customers c JOIN up ON c.id = up.referrer) SELECT path FROM up ORDER BY 1;
WITH totals AS MATERIALIZED (SELECT customer_id, sum(amount) s FROM orders GROUP BY 1) SELECT * FROM totals WHERE s > (SELECT avg(s) FROM totals) ORDER BY 1;
WITH firsts AS NOT MATERIALIZED (SELECT customer_id, date_trunc('month', min(placed)) cohort FROM orders GROUP BY 1) SELECT cohort, age(date_trunc('month', placed), cohort), count(DISTINCT customer_id) FROM orders JOIN firsts USING (customer_id) GROUP BY 1, 2 ORDER BY 1, 2;

-- windows
SELECT id, row_number() OVER w, rank() OVER w, dense_rank() OVER w FROM orders WINDOW w AS (PARTITION BY status ORDER BY amount, id) ORDER BY 1;
SELECT id, percent_rank() OVER w, cume_dist() OVER w, ntile(4) OVER w FROM orders WINDOW w AS (ORDER BY amount, id) ORDER BY 1;
SELECT id, amount - lag(amount) OVER w, lead(amount, 2, 0) OVER w FROM orders WINDOW w AS (ORDER BY placed) ORDER BY 1;
SELECT id, first_value(amount) OVER w, last_value(amount) OVER w, nth_value(amount, 2) OVER w FROM orders WINDOW w AS (PARTITION BY customer_id ORDER BY id) ORDER BY 1;
SELECT id, avg(amount) OVER (ORDER BY id ROWS BETWEEN 6 PRECEDING AND CURRENT ROW) FROM orders ORDER BY 1;
SELECT id, sum(amount) OVER (ORDER BY placed RANGE BETWEEN interval '7 days' PRECEDING AND CURRENT ROW) FROM orders ORDER BY 1;
SELECT id, count(*) OVER (ORDER BY quantity GROUPS BETWEEN 1 PRECEDING AND 1 FOLLOWING EXCLUDE TIES) FROM orders ORDER BY 1;
SELECT status, round(100 * sum(amount) / sum(sum(amount)) OVER (), 1) FROM orders GROUP BY 1 ORDER BY 1;
SELECT id, count(*) FILTER (WHERE status = 'paid') OVER (ORDER BY id) FROM orders ORDER BY 1;
SELECT min(id), max(id) FROM (SELECT id, id - row_number() OVER (ORDER BY id) island FROM orders) o GROUP BY island ORDER BY 1;
SELECT id FROM (SELECT id, rank() OVER (PARTITION BY customer_id ORDER BY amount DESC) r FROM orders) o WHERE r <= 2 ORDER BY 1;

-- aggregates
SELECT count(*), count(discount), count(DISTINCT status), sum(quantity), avg(amount), min(placed), max(status) FROM orders;
SELECT stddev(amount), stddev_pop(amount), stddev_samp(quantity), variance(amount), var_pop(quantity), var_samp(amount) FROM orders;
SELECT corr(amount, quantity), covar_pop(amount, quantity), covar_samp(amount, quantity) FROM orders;
SELECT regr_slope(amount, id), regr_intercept(amount, id), regr_r2(amount, id), regr_count(amount, id), regr_sxy(amount, id) FROM orders;
SELECT bool_and(amount > 0), bool_or(discount IS NULL), every(quantity < 6), bit_or(quantity), bit_and(quantity), bit_xor(id) FROM orders;
SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY amount), percentile_disc(ARRAY[0.25, 0.75]) WITHIN GROUP (ORDER BY placed) FROM orders;
SELECT mode() WITHIN GROUP (ORDER BY status), percentile_cont(0.9) WITHIN GROUP (ORDER BY upper(delivery) - placed) FROM orders;
SELECT rank(250) WITHIN GROUP (ORDER BY amount), dense_rank(3) WITHIN GROUP (ORDER BY quantity), percent_rank(250) WITHIN GROUP (ORDER BY amount), cume_dist(250) WITHIN GROUP (ORDER BY amount) FROM orders;
SELECT string_agg(name, ', ' ORDER BY born DESC), array_agg(DISTINCT country ORDER BY country) FROM customers;
SELECT customer_id, sum(amount) FILTER (WHERE status = 'paid'), sum(CASE status WHEN 'new' THEN amount ELSE 0 END) FROM orders GROUP BY 1 HAVING count(*) > 2 ORDER BY 1;
SELECT width_bucket(amount, 0, 500, 10), count(*), repeat('#', count(*)::int) FROM orders GROUP BY 1 ORDER BY 1;
SELECT avg(upper(delivery) - lower(delivery)), sum(amount::money), exp(avg(ln(amount))) FROM orders;

-- grouping sets
SELECT status, quantity, sum(amount) FROM orders GROUP BY ROLLUP (status, quantity) ORDER BY 1, 2;
SELECT status, quantity, count(*), grouping(status, quantity) FROM orders GROUP BY CUBE (status, quantity) ORDER BY 1, 2;
SELECT status, details ->> 'channel', avg(amount) FROM orders GROUP BY GROUPING SETS ((status), (details ->> 'channel'), ()) ORDER BY 1, 2;
SELECT status, quantity, count(*) FROM orders GROUP BY DISTINCT ROLLUP (status), ROLLUP (status, quantity) ORDER BY 1, 2;
SELECT extract(quarter FROM placed) q, rank() OVER (ORDER BY sum(amount)) FROM orders GROUP BY ROLLUP (q) ORDER BY 1;

-- numbers
SELECT round(amount, 1), trunc(amount), ceil(amount), floor(amount), abs(-amount), sign(amount) FROM orders ORDER BY id;
SELECT sqrt(amount), cbrt(id), power(amount, 2), quantity ^ 3, log(amount), log(2, amount), log10(id), |/ id FROM orders ORDER BY id;
SELECT id % 7, mod(id, 3), div(amount, 7), gcd(id, 12), lcm(id, 4), factorial(quantity), id << 2, id & 6, id # 5 FROM orders ORDER BY id;
SELECT sin(radians(id)), cosd(id), atan2(id, quantity), degrees(pi()), tanh(discount) FROM orders ORDER BY id;
SELECT coalesce(discount, 0), nullif(quantity, 1), greatest(amount, 100), least(quantity, 3), num_nulls(discount, id) FROM orders ORDER BY id;
SELECT to_char(amount, 'FM9,990.00'), to_number('1,234.5', '9,999.9'), scale(amount), trim_scale(amount * 1.00), to_hex(id) FROM orders ORDER BY id;
SELECT amount::int, amount::float4, id::text, quantity::bool, '12'::smallint, id::bit(8), pg_typeof(amount * discount) FROM orders ORDER BY orders.id;
SELECT count(*) FROM (SELECT FROM orders WHERE random() < 2 ORDER BY random() LIMIT 10) sample;
SELECT count(DISTINCT gen_random_uuid()), pg_size_pretty(sum(id) * 1024), pg_size_bytes('1 MB') FROM orders;

-- dates
SELECT date_trunc('month', placed), sum(amount) FROM orders GROUP BY 1 ORDER BY 1;
SELECT date_trunc('day', placed, 'Asia/Tokyo'), placed AT TIME ZONE 'America/New_York', timezone('UTC', placed) FROM orders ORDER BY id;
SELECT extract(isodow FROM placed), extract(epoch FROM placed), date_part('week', placed), extract(year FROM placed::date) FROM orders ORDER BY id;
SELECT date_bin('10 days', placed, '2025-01-01'), count(*) FROM orders GROUP BY 1 ORDER BY 1;
SELECT to_char(placed, 'Dy DD Mon YYYY HH24:MI'), to_char(upper(delivery) - placed, 'DD') FROM orders ORDER BY id;
SELECT to_date('31/01/2025', 'DD/MM/YYYY'), to_timestamp('2025-01-31 14', 'YYYY-MM-DD HH24'), to_timestamp(1700000000);
SELECT make_date(2025, 2, quantity), make_time(quantity, 0, 0), make_timestamptz(2025, 1, 1, 0, 0, 0, 'CET'), make_interval(days => id) FROM orders ORDER BY id;
SELECT age(date '2025-06-01', born), date '2025-06-01' - born, born + 30, born + interval '1 month', age(born) > '1 year' FROM customers ORDER BY id;
SELECT justify_days(id * interval '1 day'), justify_hours(id * interval '1 hour'), justify_interval(interval '1 year' / id) FROM orders ORDER BY id;
SELECT day::date, count(id) FROM generate_series(timestamptz '2025-01-01', '2025-01-31', '1 day') day LEFT JOIN orders ON placed::date = day::date GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM orders WHERE (placed, interval '3 days') OVERLAPS (timestamptz '2025-02-01', timestamptz '2025-03-01');
SELECT count(*) FROM orders WHERE placed < now() + interval '100 years' AND placed::date <> current_date + 36500 AND isfinite(placed);
SELECT clock_timestamp() >= statement_timestamp(), transaction_timestamp() = current_timestamp, localtime IS NOT NULL, timeofday() <> '';
SELECT placed::time, placed::timestamp(0) FROM orders WHERE placed BETWEEN SYMMETRIC '2025-03-01' AND '2025-02-01' ORDER BY id;
SELECT name FROM pg_timezone_names WHERE name = 'Europe/Paris';

-- strings
SELECT upper(name), lower(name), initcap(email), length(name), octet_length(name), char_length(name), reverse(name) FROM customers ORDER BY id;
SELECT left(name, 3), right(name, 2), substr(name, 2, 4), substring(name FROM 5), position('a' IN name), strpos(email, '@') FROM customers ORDER BY id;
SELECT trim(BOTH 'A' FROM name), ltrim(name, 'G'), rtrim(name, '0123456789'), lpad(id::text, 5, '0'), rpad(country, 4, '.') FROM customers ORDER BY id;
SELECT split_part(email, '@', -1), count(*) FROM customers GROUP BY 1 ORDER BY 1;
SELECT replace(name, ' ', '_'), translate(name, 'Éâ', 'Ea'), overlay(email PLACING '***' FROM 2 FOR 3) FROM customers ORDER BY id;
SELECT name || ' #' || id, concat(id, born), concat_ws(', ', name, referrer), format('%-30s %L %I', name, born, country) FROM customers ORDER BY id;
SELECT id FROM customers WHERE name LIKE 'A%' AND name NOT ILIKE '%TURING%' OR starts_with(name, 'Grace') OR name ^@ 'É' ORDER BY 1;
SELECT md5(email), encode(sha256(convert_to(email, 'UTF8')), 'hex'), convert_from(decode('aGk=', 'base64'), 'UTF8') FROM customers ORDER BY id;
SELECT ascii(name), chr(64 + id), quote_literal(name), quote_ident(name), quote_nullable(referrer) FROM customers ORDER BY id;
SELECT normalize(name, NFD), name IS NFC NORMALIZED, unistr('\00e9') FROM customers ORDER BY name COLLATE "C";
SELECT word, count(*) FROM reviews, string_to_table(lower(body), ' ') word GROUP BY 1 ORDER BY 2 DESC, 1;
SELECT name::varchar(5), country::char(4), ('x@' || country)::email, status FROM customers, unnest(enum_range(NULL::status)) status ORDER BY id, status;

-- regular expressions
SELECT id FROM customers WHERE name ~ '^A' AND name !~ '1$' AND email ~* 'NORTH|SOUTH' AND name !~* 'hopper' ORDER BY 1;
SELECT regexp_match(email, '^(\w+)@(\w+)'), substring(email FROM '\d+') FROM customers ORDER BY id;
SELECT id, found FROM reviews, regexp_matches(body, '\m\w{5}\M', 'g') found ORDER BY 1, 2;
SELECT regexp_replace(name, '(\w+) (\w+)', '\2, \1'), regexp_replace(email, '\d', '#', 'g') FROM customers ORDER BY id;
SELECT regexp_split_to_array(body, '\W+'), regexp_split_to_table(body, ',') FROM reviews ORDER BY id, 2;
SELECT regexp_count(body, 'e'), regexp_instr(body, 'i'), regexp_like(body, 'QUICK', 'i'), regexp_substr(body, '\w+', 1, 2) FROM reviews ORDER BY id;
SELECT substring(name SIMILAR '%#"[0-9]#"' ESCAPE '#') FROM customers WHERE name SIMILAR TO '(Ada|Alan)%' ORDER BY id;
SELECT id FROM reviews WHERE body ILIKE ANY (ARRAY['%slow%', '%great%']) AND body NOT LIKE '%!%%' ESCAPE '!' ORDER BY 1;

-- arrays
SELECT count(*) FROM orders WHERE labels @> '{rush}' OR labels && '{gift,repeat}' OR labels <@ '{bulk}' OR 'gift' = ANY (labels);
SELECT labels[1], labels[2:], cardinality(labels), array_length(labels, 1), array_dims(labels), array_upper(labels, 1) FROM orders ORDER BY id;
SELECT array_append(labels, 'x'), array_prepend('x', labels), array_cat(labels, labels), labels || 'y'::text FROM orders ORDER BY id;
SELECT array_remove(labels, 'rush'), array_replace(labels, 'bulk', 'big'), array_position(labels, 'bulk'), array_positions(labels, 'rush'), trim_array(labels, 1) FROM orders ORDER BY id;
SELECT array_to_string(labels, '|'), string_to_array('1,2', ',')::int[], array_fill(0, ARRAY[quantity]), labels::varchar(2)[] FROM orders ORDER BY id;
SELECT ARRAY(SELECT id FROM orders WHERE customer_id = c.id ORDER BY 1) FROM customers c ORDER BY id;
SELECT labels, count(*) FROM orders GROUP BY labels ORDER BY labels;
SELECT id, generate_subscripts(labels, 1) FROM orders ORDER BY 1, 2;
SELECT array_agg(ARRAY[id, quantity] ORDER BY id), array_ndims(array_agg(ARRAY[id, quantity])) FROM orders;
SELECT * FROM unnest(ARRAY[1, 2], ARRAY['a', 'b', 'c']) AS pairs (n, letter);

-- ranges
SELECT id FROM orders WHERE delivery @> timestamptz '2025-02-10' OR delivery && '[2025-03-01,2025-03-05)' ORDER BY 1;
SELECT lower(delivery), upper(delivery), isempty(delivery), lower_inc(delivery), upper_inf(delivery) FROM orders ORDER BY delivery;
SELECT a.id, b.id, a.delivery * b.delivery, a.delivery + b.delivery FROM orders a JOIN orders b ON a.id < b.id AND a.delivery && b.delivery ORDER BY 1, 2;
SELECT customer_id, range_agg(delivery), range_intersect_agg(delivery) FROM orders GROUP BY 1 ORDER BY 1;
SELECT unnest(tstzmultirange(tstzrange('2025-01-01', '2026-01-01')) - range_agg(delivery)) FROM orders;
SELECT int4range(1, quantity, '[]') -|- int4range(4, 9), numrange(0, amount) << numrange(300, NULL), range_merge(daterange('2025-01-01', '2025-01-02'), daterange(placed::date, NULL)) FROM orders ORDER BY id;
SELECT count(*) FROM orders WHERE cents_range(1000, 20000) @> (amount * 100)::int;

-- JSON
SELECT details -> 'items' -> 0, details ->> 'channel', details #> '{items,1}', details #>> '{items,0,sku}', details['items'][0]['price'] FROM orders ORDER BY id;
SELECT count(*) FROM orders WHERE details @> '{"channel": "web"}' AND details ? 'coupon' AND details ?| '{a,items}' AND details ?& '{items,channel}';
SELECT item ->> 'sku', sum((item -> 'price')::numeric) FROM orders, jsonb_array_elements(details -> 'items') item GROUP BY 1 ORDER BY 1;
SELECT key, jsonb_typeof(value), count(*) FROM orders, jsonb_each(details) GROUP BY 1, 2 ORDER BY 1, 2;
SELECT id, item.* FROM orders, jsonb_to_recordset(details -> 'items') item (sku text, price int) ORDER BY 1, 2;
SELECT jsonb_agg(jsonb_build_object('id', id, 'labels', labels) ORDER BY id), jsonb_object_agg(id, amount) FROM orders;
SELECT json_agg(c ORDER BY id), json_object_agg(id, name ORDER BY id) FROM customers c;
SELECT row_to_json(c), to_jsonb(c) - 'scope_id', to_json(born), array_to_json(ARRAY[id]), json_build_array(id, name) FROM customers c ORDER BY id;
SELECT jsonb_set(details, '{channel}', '"app"'), jsonb_insert(details, '{items,0}', '1'), details || '{"a": 1}', details #- '{items,0}' FROM orders ORDER BY id;
SELECT jsonb_pretty(jsonb_strip_nulls(details)), jsonb_array_length(details -> 'items'), jsonb_extract_path_text(details, 'channel') FROM orders ORDER BY id;
SELECT (jsonb_populate_record(NULL::customers, '{"id": 7, "country": "FR"}')).country, json_typeof('[]'), jsonb_object('{a,1}');
SELECT id, key, value FROM orders, json_each_text(details::json) ORDER BY 1, 2;
SELECT id, jsonb_array_elements_text(to_jsonb(labels)) FROM orders ORDER BY 1, 2;

-- jsonpath
SELECT id, jsonb_path_query(details, '$.items[*] ? (@.price > 40).sku') FROM orders ORDER BY 1;
SELECT jsonb_path_query_array(details, '$.items[*].price'), jsonb_path_query_first(details, '$.**.sku') FROM orders ORDER BY id;
SELECT count(*) FROM orders WHERE details @? '$.items[*] ? (@.sku like_regex "^A[12]")' AND details @@ '$.items.size() == 2';
SELECT jsonb_path_exists(details, '$.items[*] ? (@.price > $least)', '{"least": 20}'), jsonb_path_match(details, '$.channel starts with "w"') FROM orders ORDER BY id;
SELECT jsonb_path_query_tz(to_jsonb(placed::date), '$.datetime() ? (@ > "2025-06-01 00:00:00+00".datetime())') FROM orders ORDER BY id;
SELECT id, jsonb_path_query(details, 'strict $.keyvalue().key') FROM orders ORDER BY 1, 2;

-- XML
SELECT xpath('/invoice/line/text()', invoice)::text[], xpath('sum(//line)', invoice) FROM orders ORDER BY id;
SELECT count(*) FROM orders WHERE xpath_exists('//line[. > 40]', invoice) AND XMLEXISTS('//line' PASSING invoice);
SELECT line.* FROM orders, XMLTABLE('/invoice/line' PASSING invoice COLUMNS number int PATH '../@number', n FOR ORDINALITY, price numeric PATH '.') line ORDER BY 1, 2;
SELECT xmlelement(name customers, xmlagg(xmlelement(name customer, xmlattributes(id), xmlforest(name, born)) ORDER BY id)) FROM customers;
SELECT xmlserialize(CONTENT xmlconcat(xmlcomment('paid'), invoice) AS text), invoice IS DOCUMENT FROM orders ORDER BY id;
SELECT xmlparse(DOCUMENT '<a>1</a>'), xml_is_well_formed('<a>'), xmlpi(name sheet, 'x'), xmlroot('<a/>'::xml, VERSION '1.0');

-- full text
SELECT id FROM reviews WHERE words @@ to_tsquery('english', 'quick & !slow') ORDER BY 1;
SELECT id FROM reviews WHERE to_tsvector(body) @@ plainto_tsquery('coffee grinder') OR body @@ 'lid' ORDER BY 1;
SELECT id, ts_rank(words, query), ts_rank_cd(words, query, 32) FROM reviews, websearch_to_tsquery('english', '"quick delivery" or refund') query ORDER BY 2 DESC, 1;
SELECT ts_headline('english', body, phraseto_tsquery('english', 'slow refund'), 'StartSel=[, StopSel=]') FROM reviews ORDER BY id;
SELECT setweight(words, 'A') || to_tsvector('simple', id::text), strip(words), length(words), ts_delete(words, 'lid'), tsvector_to_array(words) FROM reviews ORDER BY id;
SELECT lexeme, count(*) FROM reviews, unnest(words) GROUP BY 1 ORDER BY 2 DESC, 1;
SELECT 'a'::tsquery <-> 'b', tsquery_phrase('a', 'b', 2), numnode('a & b'), querytree('a & !b'), ts_rewrite('a & b'::tsquery, 'a', 'c');
SELECT count(*) FROM orders WHERE jsonb_to_tsvector('english', details, '["string"]') @@ 'web';
SELECT alias, token, lexemes FROM ts_debug('english', 'Delivered in 2 days');
SELECT ts_lexize('english_stem', 'grinders'), token FROM ts_parse('default', 'two words');

-- pg_trgm
SELECT id, similarity(name, 'Ada Lovelase') FROM customers WHERE name % 'Ada Lovelase' ORDER BY 2 DESC, 1;
SELECT id FROM customers ORDER BY name <-> 'Grace Hoper', id LIMIT 3;
SELECT id, word_similarity('grindr', body), 'grindr' <<-> body FROM reviews WHERE 'grinder' <% body ORDER BY 1;
SELECT id, strict_word_similarity('refund', body), 'refund' <<<-> body FROM reviews WHERE 'refunds' <<% body ORDER BY 1;
SELECT show_trgm(country), show_limit() FROM customers ORDER BY id;
SELECT a.id, b.id FROM customers a JOIN customers b ON a.id < b.id AND similarity(a.name, b.name) > 0.8 ORDER BY 1, 2;

-- pgvector
SELECT embedding <-> '[1,2,3]' FROM reviews ORDER BY embedding <-> '[1,2,3]' LIMIT 5;
SELECT id, 1 - (embedding <=> '[1,0,1]'), embedding <#> '[1,0,1]' FROM reviews ORDER BY 2 DESC, 1;
SELECT l2_distance(embedding, '[0,0,0]'), cosine_distance(embedding, '[1,1,1]'), inner_product(embedding, embedding), l1_distance(embedding, '[0,0,0]') FROM reviews ORDER BY id;
SELECT body, avg(embedding), sum(embedding) FROM reviews GROUP BY 1 ORDER BY 1;
SELECT embedding + '[1,1,1]', embedding - embedding, embedding * embedding, vector_dims(embedding), vector_norm(embedding) FROM reviews ORDER BY id;
SELECT DISTINCT embedding, embedding::real[], ARRAY[1.5, 2]::vector(2) FROM reviews ORDER BY 1;
SELECT a.id, near.id FROM reviews a, LATERAL (SELECT id FROM reviews WHERE id <> a.id ORDER BY embedding <-> a.embedding, id LIMIT 1) near ORDER BY 1;
WITH ranks AS (SELECT id, rank() OVER (ORDER BY embedding <=> '[1,2,3]') r FROM reviews UNION ALL SELECT id, rank() OVER (ORDER BY ts_rank(words, 'quick') DESC) FROM reviews) SELECT id, sum(1.0 / (60 + r)) FROM ranks GROUP BY 1 ORDER BY 2 DESC, 1;

-- other types
SELECT host(address), network(set_masklen(address, 26)), family(address) FROM customers WHERE address << '192.0.2.0/26' ORDER BY address;
SELECT id, place <-> point(0, 0), place <@ box '(0,0),(3,3)', area(circle(place, 2)), place[0] FROM customers ORDER BY 2, 1;
SELECT enum_first(status), enum_last(status), status::text, status > 'new' FROM orders ORDER BY id;
SELECT ROW(id, name), (c).country, c IS NOT NULL, pg_column_size(name), hashtext(name) % 10 FROM customers c ORDER BY c.id;
SELECT ambit.scope_path(scope_id), ambit.agent_name(), ambit.can('memory:write', scope_id), count(*) FROM orders GROUP BY scope_id;
SELECT column_name, data_type FROM information_schema.columns WHERE table_name = 'orders' ORDER BY ordinal_position;
