-- A project tracker, in the style of Prisma's migrations. It knows nothing of Ambit.

CREATE TYPE "Role" AS ENUM ('OWNER', 'MEMBER', 'VIEWER', 'INVITED');

CREATE TABLE "Plan" ("code" TEXT PRIMARY KEY, "seats" INTEGER NOT NULL);
CREATE TABLE "Priority" ("id" SERIAL PRIMARY KEY, "name" TEXT NOT NULL);
CREATE TABLE "User" ("id" TEXT PRIMARY KEY, "name" TEXT NOT NULL, "email" TEXT UNIQUE);

CREATE TABLE "Team" (
    "id" BIGSERIAL PRIMARY KEY,
    "name" TEXT NOT NULL,
    "planCode" TEXT NOT NULL DEFAULT 'free' REFERENCES "Plan"
);

CREATE TABLE "Membership" (
    "teamId" BIGINT NOT NULL REFERENCES "Team" ON DELETE CASCADE ON UPDATE CASCADE,
    "userId" TEXT NOT NULL REFERENCES "User" ON DELETE CASCADE ON UPDATE CASCADE,
    "role" "Role" NOT NULL DEFAULT 'MEMBER',
    PRIMARY KEY ("teamId", "userId")
);

CREATE TABLE "Project" (
    "id" TEXT PRIMARY KEY,
    "teamId" BIGINT NOT NULL REFERENCES "Team" ON DELETE CASCADE ON UPDATE CASCADE,
    "name" TEXT NOT NULL
);

CREATE TABLE "Board" (
    "id" BIGSERIAL PRIMARY KEY,
    "projectId" TEXT NOT NULL REFERENCES "Project" ON DELETE CASCADE ON UPDATE CASCADE,
    "name" TEXT NOT NULL
);

CREATE TABLE "Card" (
    "id" BIGSERIAL PRIMARY KEY,
    "boardId" BIGINT NOT NULL REFERENCES "Board" ON DELETE CASCADE ON UPDATE CASCADE,
    "priorityId" INTEGER REFERENCES "Priority" ON DELETE SET NULL ON UPDATE CASCADE,
    "title" TEXT NOT NULL
);

CREATE TABLE "Comment" (
    "id" BIGSERIAL PRIMARY KEY,
    "cardId" BIGINT NOT NULL REFERENCES "Card" ON DELETE CASCADE ON UPDATE CASCADE,
    "authorId" TEXT REFERENCES "User" ON DELETE SET NULL ON UPDATE CASCADE,
    "body" TEXT NOT NULL
);

-- A template with no team is built in.
CREATE TABLE "Template" (
    "id" BIGSERIAL PRIMARY KEY,
    "teamId" BIGINT REFERENCES "Team" ON DELETE CASCADE ON UPDATE CASCADE,
    "name" TEXT NOT NULL
);

-- No foreign key, so that events outlive their team. One with no team is the system's own.
CREATE TABLE "Event" ("id" BIGSERIAL PRIMARY KEY, "teamId" BIGINT, "name" TEXT NOT NULL);

INSERT INTO "Plan" VALUES ('free', 5), ('pro', 100);
INSERT INTO "Priority" ("name") VALUES ('Low'), ('High');
INSERT INTO "User" VALUES ('alice', 'Alice', 'alice@example.com'), ('bob', 'Bob', 'bob@example.com'),
                          ('carol', 'Carol', 'carol@example.com'), ('dave', 'Dave', 'dave@example.com');
INSERT INTO "Team" ("name") VALUES ('Acme'), ('Globex');
INSERT INTO "Membership" VALUES (1, 'alice', 'OWNER'), (1, 'bob', 'MEMBER'), (1, 'carol', 'VIEWER'), (2, 'dave', 'OWNER');
INSERT INTO "Project" VALUES ('rocket', 1, 'Rocket'), ('dome', 2, 'Dome');
INSERT INTO "Board" ("projectId", "name") VALUES ('rocket', 'Launch'), ('dome', 'Build');
INSERT INTO "Card" ("boardId", "priorityId", "title") VALUES (1, 2, 'Buy fuel'), (2, 1, 'Buy glass');
INSERT INTO "Comment" ("cardId", "authorId", "body") VALUES (1, 'bob', 'Ordered'), (2, 'dave', 'Too dear');
INSERT INTO "Template" ("teamId", "name") VALUES (NULL, 'Kanban'), (1, 'Countdown'), (2, 'Blueprint');
INSERT INTO "Event" ("teamId", "name") VALUES (NULL, 'Backup'), (1, 'Acme joined'), (2, 'Globex joined');
