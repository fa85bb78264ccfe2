"""The verdicts as a scorer reads them."""

# From the first to look at to the last, with Bootstrap's colour for each.
VERDICTS = {
    "doubtful": "danger",
    "harmed": "danger",
    "failed": "dark",
    "unknown": "secondary",
    "sound": "success",
}
MEANINGS = {
    "doubtful": "the signal changes state, and the stages do not follow it.",
    "harmed": "the network follows the signal clearly better without adaptation.",
    "unknown": "the recording is too short to tell, or has one state only.",
    "sound": "the stages follow the signal, which does not prove that each has its right name.",
}
