"""Uses a connection string through Django, and prints what it got as JSON.

It is a program of its own because Django's settings last as long as the process.
"""

import io
import json
import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.db import ProgrammingError, connection, models, transaction
from django.db.models.functions import TruncDate
from psycopg.conninfo import conninfo_to_dict

given = conninfo_to_dict(sys.argv[1])
settings.configure(
    INSTALLED_APPS=["django.contrib.postgres"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": given.pop("dbname"),
            "OPTIONS": given | json.loads(sys.argv[2]),
            "TIME_ZONE": "Asia/Tokyo",
            "DISABLE_SERVER_SIDE_CURSORS": True,
        }
    },
    TIME_ZONE="Asia/Tokyo",
    USE_TZ=True,
)
django.setup()


class Note(models.Model):
    scope_id = models.UUIDField()
    body = models.TextField()
    details = models.JSONField(default=dict)
    written = models.DateTimeField(db_default=models.functions.Now())

    class Meta:
        app_label, db_table = "site", "notes"


class Tag(models.Model):
    note = models.ForeignKey(Note, models.CASCADE)
    label = models.TextField()

    class Meta:
        app_label, db_table = "site", "tags"


def value_of(query):
    with connection.cursor() as cursor:
        try:
            cursor.execute(query)
        except ProgrammingError as error:
            return json.loads(error.__cause__.diag.message_detail)["error"]
        return cursor.fetchone()[0]


with transaction.atomic():
    first = Note.objects.select_for_update().get(id=1)
    with transaction.atomic():
        Note.objects.create(scope_id=first.scope_id, body="From Django", details={"by": "orm"})
    Tag.objects.filter(note__body="Book the offsite").get().note.delete()

inspected = io.StringIO()
call_command("inspectdb", include_views=True, stdout=inspected)
notes = Note.objects.order_by("id")
outcome = {
    "zone": value_of("SHOW timezone"),
    "all": [note.body for note in notes.iterator()],
    "updated": notes.update(details=models.F("details")),
    "by json": [note.body for note in notes.filter(details__by="orm")],
    "by words": [note.body for note in notes.filter(body__search="globex")],
    "day": str(notes.annotate(day=TruncDate("written"))[0].day),
    "tags": Tag.objects.select_related("note").count(),
    "closed": value_of("SELECT * FROM salaries"),
    "models": inspected.getvalue(),
}
print(json.dumps(outcome))
