"""A team's life through Django's ORM: `with_django.py CONNECTION create`, or `… live KEY KEY`."""

import json
import sys
from contextlib import contextmanager

import django
from django.conf import settings
from django.db import IntegrityError, connection, models, transaction

settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **json.loads(sys.argv[1])}},
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    INSTALLED_APPS=["saas"],
)
sys.modules["saas"] = sys.modules[__name__]
django.setup()


class Row(models.Model):
    class Meta:
        abstract = True
        app_label = "saas"


class Team(Row):
    name = models.TextField()


class Member(Row):
    team = models.ForeignKey(Team, models.CASCADE)
    login = models.TextField()
    role = models.TextField()


class Board(Row):
    team = models.ForeignKey(Team, models.CASCADE)


class Card(Row):
    board = models.ForeignKey(Board, models.CASCADE)


@contextmanager
def login(key):
    with transaction.atomic():
        connection.cursor().execute("SELECT ambit.login(%s)", [key])
        yield


def live(owner, invitee):
    outcomes = {}
    with login(owner):
        team = Team.objects.create(name="Acme")
        team.member_set.create(login="a", role="owner")
        team.member_set.create(login="b", role="invited")
        team.member_set.create(login="c", role="member")
        team.board_set.create().card_set.create()
    try:
        with login(owner):
            team.member_set.get(login="a").delete()
    except IntegrityError as error:
        outcomes["the last owner leaves"] = json.loads(error.__cause__.diag.message_detail)["error"]
    with login(invitee):
        outcomes["an invitee declines"], _ = Member.objects.get().delete()
    with login(owner):
        _, outcomes["the owner deletes the team"] = Team.objects.get().delete()
    return outcomes


if sys.argv[2] == "create":
    with connection.schema_editor() as editor:
        for model in (Team, Member, Board, Card):
            editor.create_model(model)
else:
    print(json.dumps(live(*sys.argv[3:])))
