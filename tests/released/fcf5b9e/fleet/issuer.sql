--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: decisions; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.decisions (
    card text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    list text NOT NULL,
    paid bigint NOT NULL,
    operator text NOT NULL,
    reason text NOT NULL,
    "time" bigint NOT NULL
);


--
-- Name: denied; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.denied (
    card text NOT NULL COLLATE pg_catalog."C",
    denied bigint NOT NULL,
    version bigint NOT NULL,
    reason text NOT NULL
);


--
-- Name: entries; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.entries (
    card text NOT NULL COLLATE pg_catalog."C",
    slot bigint NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    step bigint NOT NULL,
    debit text NOT NULL,
    credit text NOT NULL,
    amount bigint NOT NULL,
    purpose text NOT NULL,
    day text NOT NULL,
    terminal text NOT NULL,
    merchant text NOT NULL,
    CONSTRAINT entries_amount_check CHECK ((amount >= 0))
);


--
-- Name: fenpos_issuer; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.fenpos_issuer (
    version bigint NOT NULL
);


--
-- Name: holders; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.holders (
    name text NOT NULL COLLATE pg_catalog."C",
    balance bigint NOT NULL,
    CONSTRAINT holders_balance_check CHECK ((balance >= 0))
);


--
-- Name: operators; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.operators (
    name text NOT NULL COLLATE pg_catalog."C",
    token_hash text COLLATE pg_catalog."C"
);


--
-- Name: records; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.records (
    card text NOT NULL COLLATE pg_catalog."C",
    slot bigint NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL COLLATE pg_catalog."C",
    flags bigint NOT NULL,
    list text COLLATE pg_catalog."C",
    reason text,
    backing text,
    steps bigint NOT NULL,
    received bigint NOT NULL,
    body text NOT NULL
);


--
-- Name: terminals; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.terminals (
    id text NOT NULL COLLATE pg_catalog."C",
    merchant text NOT NULL,
    token_hash text COLLATE pg_catalog."C",
    drained bigint NOT NULL
);


--
-- Name: unreadable; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.unreadable (
    digest text NOT NULL COLLATE pg_catalog."C",
    sender text NOT NULL,
    reason text NOT NULL,
    body text NOT NULL,
    received bigint NOT NULL
);


--
-- Data for Name: decisions; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.decisions (card, id, list, paid, operator, reason, "time") FROM stdin;
00003100600092381498	6B2CE8A2CF385FC666B6C867	doubts	0	Operator	gone	1798105251
\.


--
-- Data for Name: denied; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.denied (card, denied, version, reason) FROM stdin;
00003100645213173429	1	1	clone
00003100000000000099	1	2	挂失
00003100000000000098	0	4	allowed
\.


--
-- Data for Name: entries; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.entries (card, slot, id, step, debit, credit, amount, purpose, day, terminal, merchant) FROM stdin;
	0	R1	0	bank	holder:H	15000	funding	2026-12-24		
00003100645213173429	65536	6B2CE8A27DFA2537B33906F9	0	holder:H	suspense	10000	hold	2026-12-24	317364519003	书店
00003100576157015385	65536	6B2CE8A27BB6657F885E6170	0	cash:311063664077	suspense	8000	hold	2026-12-24	311063664077	Canteen
00003100605939293608	65536	6B2CE8A2BF23ABC6AB322566	0	cash:315811591448	suspense	1000	hold	2026-12-24	315811591448	加油站
00003100600092381498	65536	6B2CE8A2CD93E1ACE3649302	0	cash:314115885326	suspense	2000	hold	2026-12-24	314115885326	Canteen
00003100600092381498	65537	6B2CE8A2271C300E62252BA9	0	cash:317364519003	suspense	700	hold	2026-12-24	317364519003	书店
00003100645213173429	65536	6B2CE8A27DFA2537B33906F9	1	suspense	float	10000	load	2026-12-24	317364519003	书店
00003100645213173429	327680	6B2CE8A2E134723DEA501DE0	0	float	holder:H	500	unload	2026-12-24	317364519003	书店
00003100645213173429	0	6B2CE8A2685E0B52005380A4	0	float	merchant:书店	1250	purchase	2026-12-24	317364519003	书店
00003100645213173429	1	6B2CE8A2A71E4901698838E5	0	float	merchant:书店	100	purchase	2026-12-24	317364519003	书店
00003100645213173429	3	6B2CE8A27ED342BDF91B0894	0	float	merchant:书店	100	purchase	2026-12-24	317364519003	书店
00003100576157015385	65536	6B2CE8A27BB6657F885E6170	1	suspense	float	8000	load	2026-12-24	311063664077	Canteen
00003100605939293608	0	6B2CE8A2B38E7DBBE2A69CD9	0	float	merchant:Canteen	300	purchase	2026-12-24	311063664077	Canteen
00003100605939293608	0	6B2CE8A2B38E7DBBE2A69CD9	1	merchant:Canteen	suspense	300	refund_due	2026-12-24	311063664077	Canteen
00003100600092381498	0	6B2CE8A24F7724A9C31F2154	0	float	merchant:Canteen	300	purchase	2026-12-24	311063664077	Canteen
00003100605939293608	65536	6B2CE8A2BF23ABC6AB322566	1	suspense	float	1000	load	2026-12-24	315811591448	加油站
00003100605939293608	262144	6B2CE8A2EE62E67AA5451A32	0	float	merchant:加油站	4560	fuel	2026-12-24	315811591448	加油站
\.


--
-- Data for Name: fenpos_issuer; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.fenpos_issuer (version) FROM stdin;
1
\.


--
-- Data for Name: holders; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.holders (name, balance) FROM stdin;
H	5500
\.


--
-- Data for Name: operators; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.operators (name, token_hash) FROM stdin;
Operator	f22365cde993316dab120c5d230f81b5f47906ea7e45efeaf2de28d010ae863a
\.


--
-- Data for Name: records; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.records (card, slot, id, state, flags, list, reason, backing, steps, received, body) FROM stdin;
00003100600092381498	65536	6B2CE8A2CD93E1ACE3649302	waiting	4	doubts	\N	\N	1	1798105251	{"id":"6B2CE8A2CD93E1ACE3649302","edition":0,"kind":"load","account":"purse","status":"in_doubt","card":"00003100600092381498","terminal":"314115885326","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":2000,"balance":0,"counter":0,"random":"97516B7A","key_version":1,"algorithm":0}
00003100645213173429	0	6B2CE8A2685E0B52005380A4	booked	3	\N	\N	tac	1	1798105251	{"id":"6B2CE8A2685E0B52005380A4","edition":1,"kind":"purchase","account":"purse","status":"approved","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":1250,"balance":10000,"counter":0,"random":"745D8DEC","key_version":1,"algorithm":0,"sequence":0,"proof":"297FE602","backing":"mac2"}
00003100645213173429	1	6B2CE8A2A71E4901698838E5	booked	3	\N	\N	tac	1	1798105251	{"id":"6B2CE8A2A71E4901698838E5","edition":1,"kind":"purchase","account":"purse","status":"approved","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":100,"balance":8750,"counter":1,"random":"4521F8B2","key_version":1,"algorithm":0,"sequence":1,"proof":"D1F62074","backing":"mac2"}
00003100645213173429	1	6B2CE8A2799BC46A47B46F53	parked	2	parked	clone	\N	0	1798105251	{"id":"6B2CE8A2799BC46A47B46F53","edition":1,"kind":"purchase","account":"purse","status":"approved","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":200,"balance":8750,"counter":1,"random":"186F201E","key_version":1,"algorithm":0,"sequence":3,"proof":"51E6D9CD","backing":"mac2"}
00003100645213173429	3	6B2CE8A27ED342BDF91B0894	booked	3	\N	\N	tac	1	1798105251	{"id":"6B2CE8A27ED342BDF91B0894","edition":1,"kind":"purchase","account":"purse","status":"approved","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":100,"balance":8550,"counter":3,"random":"F14FDD71","key_version":1,"algorithm":0,"sequence":2,"proof":"0DAF422F","backing":"mac2"}
00003100645213173429	65537	6B2CE8A2954A649FFE711825	voided	0	\N	voided_by_terminal	\N	0	1798105251	{"id":"6B2CE8A2954A649FFE711825","edition":1,"kind":"load","account":"purse","status":"declined","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":10000,"balance":10000,"counter":1,"random":"E592511F","key_version":1,"algorithm":0,"holder":"H"}
00003100600092381498	65537	6B2CE8A2271C300E62252BA9	waiting	4	doubts	\N	\N	1	1798105251	{"id":"6B2CE8A2271C300E62252BA9","edition":1,"kind":"load","account":"purse","status":"in_doubt","card":"00003100600092381498","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":700,"balance":1700,"counter":1,"random":"B0B28F71","key_version":1,"algorithm":0}
00003100645213173429	65536	6B2CE8A27DFA2537B33906F9	booked	3	\N	\N	tac	2	1798105251	{"id":"6B2CE8A27DFA2537B33906F9","edition":1,"kind":"load","account":"purse","status":"approved","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":10000,"balance":0,"counter":0,"random":"D9B1FFE9","key_version":1,"algorithm":0,"proof":"0C58B609","backing":"tac","holder":"H"}
00003100645213173429	327680	6B2CE8A2E134723DEA501DE0	booked	3	\N	\N	mac3	1	1798105251	{"id":"6B2CE8A2E134723DEA501DE0","edition":1,"kind":"unload","account":"fuel","status":"approved","card":"00003100645213173429","terminal":"317364519003","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":500,"balance":50000,"counter":0,"random":"D790087D","key_version":1,"algorithm":0,"proof":"3B730098","backing":"mac3","holder":"H"}
00003100576157015385	0	6B2CE8A2058D9FA4C7877428	waiting	0	doubts	\N	\N	0	1798105251	{"id":"6B2CE8A2058D9FA4C7877428","edition":1,"kind":"purchase","account":"purse","status":"in_doubt","card":"00003100576157015385","terminal":"311063664077","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":200,"balance":8000,"counter":0,"random":"904A8576","key_version":1,"algorithm":0,"sequence":0}
00003100600092381498	0	6B2CE8A24F7724A9C31F2154	booked	3	\N	\N	tac	1	1798105251	{"id":"6B2CE8A24F7724A9C31F2154","edition":1,"kind":"purchase","account":"purse","status":"approved","card":"00003100600092381498","terminal":"311063664077","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":300,"balance":2000,"counter":0,"random":"73F3E124","key_version":1,"algorithm":0,"sequence":0,"proof":"85FDEC0A","backing":"mac2"}
00003100576157015385	65536	6B2CE8A27BB6657F885E6170	booked	3	\N	\N	tac	2	1798105251	{"id":"6B2CE8A27BB6657F885E6170","edition":1,"kind":"load","account":"purse","status":"approved","card":"00003100576157015385","terminal":"311063664077","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":8000,"balance":0,"counter":0,"random":"E799F942","key_version":1,"algorithm":0,"proof":"DCCCCA7D","backing":"tac"}
00003100605939293608	65536	6B2CE8A2BF23ABC6AB322566	booked	3	\N	\N	tac	2	1798105251	{"id":"6B2CE8A2BF23ABC6AB322566","edition":1,"kind":"load","account":"purse","status":"approved","card":"00003100605939293608","terminal":"315811591448","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":1000,"balance":0,"counter":0,"random":"ED90D2A3","key_version":1,"algorithm":0,"proof":"0CDED112","backing":"tac"}
00003100605939293608	0	6B2CE8A2B38E7DBBE2A69CD9	booked	3	refunds	\N	tac	2	1798105251	{"id":"6B2CE8A2B38E7DBBE2A69CD9","edition":3,"kind":"purchase","account":"purse","status":"approved","card":"00003100605939293608","terminal":"311063664077","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":300,"balance":1000,"counter":0,"random":"66EFA468","key_version":1,"algorithm":0,"sequence":0,"proof":"A63E7CE9","backing":"tac","logged":true,"refund_due":true}
00003100576157015385	262144	6B2CE8A26F824F42336039A5	waiting	0	doubts	\N	\N	0	1798105251	{"id":"6B2CE8A26F824F42336039A5","edition":1,"kind":"fuel","account":"fuel","status":"owed","card":"00003100576157015385","terminal":"315811591448","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":3000,"balance":50000,"counter":0,"random":"47925FD0","key_version":1,"algorithm":0,"sequence":1,"lock":{"counter":0,"terminal":"315811591448","when":"20261224174050"},"gmac":"965B2D08"}
00003100605939293608	262144	6B2CE8A2EE62E67AA5451A32	booked	3	\N	\N	tac	1	1798105251	{"id":"6B2CE8A2EE62E67AA5451A32","edition":1,"kind":"fuel","account":"fuel","status":"approved","card":"00003100605939293608","terminal":"315811591448","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":4560,"balance":50000,"counter":0,"random":"6013D2D9","key_version":1,"algorithm":0,"sequence":0,"proof":"E93F48EA","backing":"tac","lock":{"counter":0,"terminal":"315811591448","when":"20261224174050"},"gmac":"02DDD74A"}
00003100600092381498	1	6B2CE8A2CF385FC666B6C867	voided	0	\N	voided_by_operator	\N	0	1798105251	{"id":"6B2CE8A2CF385FC666B6C867","edition":1,"kind":"purchase","account":"purse","status":"in_doubt","card":"00003100600092381498","terminal":"315811591448","time":"2026-12-24T17:40:50+08:00","when":"20261224174050","amount":111,"balance":1700,"counter":1,"random":"3254933F","key_version":1,"algorithm":0,"sequence":2}
\.


--
-- Data for Name: terminals; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.terminals (id, merchant, token_hash, drained) FROM stdin;
314115885326	Canteen	24526fb8033fca276ce972fc45897f3ff917c4891a288d86babb240b375e492b	0
317364519003	书店	717c30642c901c34949542913ef7f3e06e70b27f0bb8bfe0cd2d3ed77d92e489	1798105251
311063664077	Canteen	e3d318575344b4818643bcfb1509e886b26746e85c65d1ead0014dbeeaf22069	1798105251
315811591448	加油站	c6d50fdffb26de2e58330948af209e7012f10eeafb05639d9141330c2dedb77a	1798105251
\.


--
-- Data for Name: unreadable; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.unreadable (digest, sender, reason, body, received) FROM stdin;
22317ce023ca659e59ec296612e3daf894354bab1136b86bd6f7f623166b0f8a	Operator	unreadable: invalid type: string "not a record", expected struct Record at line 1 column 14	"not a record"	1798105251
\.


--
-- Name: denied denied_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.denied
    ADD CONSTRAINT denied_pkey PRIMARY KEY (card);


--
-- Name: denied denied_version_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.denied
    ADD CONSTRAINT denied_version_key UNIQUE (version);


--
-- Name: entries entries_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.entries
    ADD CONSTRAINT entries_pkey PRIMARY KEY (card, slot, id, step);


--
-- Name: holders holders_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.holders
    ADD CONSTRAINT holders_pkey PRIMARY KEY (name);


--
-- Name: operators operators_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.operators
    ADD CONSTRAINT operators_pkey PRIMARY KEY (name);


--
-- Name: operators operators_token_hash_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.operators
    ADD CONSTRAINT operators_token_hash_key UNIQUE (token_hash);


--
-- Name: records records_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.records
    ADD CONSTRAINT records_pkey PRIMARY KEY (card, slot, id);


--
-- Name: terminals terminals_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.terminals
    ADD CONSTRAINT terminals_pkey PRIMARY KEY (id);


--
-- Name: terminals terminals_token_hash_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.terminals
    ADD CONSTRAINT terminals_token_hash_key UNIQUE (token_hash);


--
-- Name: unreadable unreadable_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.unreadable
    ADD CONSTRAINT unreadable_pkey PRIMARY KEY (digest);


--
-- Name: decided; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX decided ON public.decisions USING btree (card, id);


--
-- Name: listed; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX listed ON public.records USING btree (list, card) WHERE (list IS NOT NULL);


--
-- PostgreSQL database dump complete
--


