"""Finding terms in notes, and the status of each: current, negated, historical and so on. Imports no Spark."""

from phenorm_spark.text.finder import MAX_NOTE_CHARS, MentionFinder
from phenorm_spark.text.mention import Mention
from phenorm_spark.text.rules import Rules, load_rules

__all__ = ["MAX_NOTE_CHARS", "Mention", "MentionFinder", "Rules", "load_rules"]
