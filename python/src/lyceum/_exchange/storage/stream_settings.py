"""The settings of the streams that this package makes, and how those of an existing stream differ from them."""

from typing import Any, NamedTuple

from ..nats.subjects import Subjects

Config = dict[str, Any]

# With other values, the server drops, adds or fails to acknowledge messages by itself.
_KEEPS_ALL: Config = {
    "retention": "limits",
    "discard": "new",
    "max_age": 0,
    "no_ack": False,
    "subject_delete_marker_ttl": 0,
}


class StreamSettings(NamedTuple):
    required: Config
    """Promises rest on these, so a stream that differs is changed back."""
    initial: Config
    """These are for a new stream. An operator may change them."""
    keeps_reserve: bool = False
    share: float = 1 / 4
    """Where an account demands a size, the stream takes this part of the storage that is not reserved yet."""
    placed_like: str | None = None
    """A new stream gets the replicas and the placement of the stream with this name."""
    consumer: Config | None = None
    """A durable consumer that the stream must have."""


def registry_settings() -> StreamSettings:
    required = {**_KEEPS_ALL, "max_msgs_per_subject": 1, "discard_new_per_subject": False, "allow_msg_ttl": True}
    return StreamSettings(required, {"max_consumers": 100_000}, keeps_reserve=True)


def mail_settings(subjects: Subjects) -> StreamSettings:
    root = subjects.root
    republish = {"src": f"{root}.mail.box.*.*", "dest": f"{root}.call.{{{{wildcard(1)}}}}", "headers_only": True}
    required = {**_KEEPS_ALL, "discard_new_per_subject": True, "republish": republish}
    return StreamSettings(required, {"max_msgs_per_subject": 100_000})


def schedule_settings(subjects: Subjects, registry_stream: str) -> StreamSettings:
    """The consumer hands the timers that are due to the hosts. TypeScript asks for exactly the same one."""
    required = {**_KEEPS_ALL, "allow_msg_schedules": True, "allow_rollup_hdrs": True, "max_msgs_per_subject": -1}
    # The server allows timers only in a stream that drops old messages when it is full.
    del required["discard"]
    consumer = {
        "durable_name": "due",
        "filter_subject": f"{subjects.root}.schedules.due.>",
        "deliver_subject": f"{subjects.root}.call.%.due",
        "deliver_group": "hosts",
        "ack_policy": "explicit",
        "ack_wait": 5 * 10**9,
        "max_ack_pending": 256,
    }
    return StreamSettings(required, {}, share=1 / 8, placed_like=registry_stream, consumer=consumer)


def repairs(found: Config, required: Config) -> Config:
    """What must change in a stream. The server leaves out what is false or zero."""
    changes = {key: value for key, value in required.items() if (found.get(key) or None) != (value or None)}
    # The server takes this only beside a bound for each subject.
    if changes.get("discard_new_per_subject") and found["max_msgs_per_subject"] <= 0:
        del changes["discard_new_per_subject"]
    return changes


def are_precautions(found: Config, changes: Config) -> bool:
    """Whether a stream is safe for now without these repairs: it would drop old messages, but has no limit to reach."""
    return set(changes) <= {"discard"} and found["max_bytes"] <= 0 and found["max_msgs"] <= 0


def defect_of(found: Config) -> str | None:
    """Why a stream can't be used, if it has a setting that the server does not let anyone change back."""
    if found["retention"] == "workqueue":
        return "is a work queue"
    defects = {"sealed": "is sealed", "mirror": "is a mirror", "deny_delete": "has deny_delete"}
    return next((defect for key, defect in defects.items() if found.get(key)), None)


def weakness_of(found: Config) -> str | None:
    """How a stream that works can still lose data, through a setting that can't be changed."""
    if found["storage"] == "memory":
        return "is in memory, so a restart empties it. Make it anew on file storage."
    if found.get("persist_mode") == "async":
        return "acknowledges before it writes. Make it anew without persist_mode."
    return None
