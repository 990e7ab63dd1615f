# ruff: noqa: RUF001
"""What a column holds, from its name alone. Letter case and the order of the words do not count.

A name is folded to lower case without accents, and split into tokens that the vocabulary tags. The order,
phase, unit and quantity are then taken from the tokens in turn.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from itertools import pairwise

from harmd.core.frames import PHASES

# Found anywhere in a word, as German and Chinese join theirs. At one place in a word the first listed wins.
_STEMS = {
    "interharmonics": "inter ?-?h?arm|zwischenharm|medziharm|meziharm|miedzyharm|mellanton"
    "|интергарм|间谐波|次数間"
    "|supraharm|subharm|signalling|signaling|rundsteuer",
    "distortion": "thd|tdd|tid|distor|verzerr|klirr|odkszta|zkresl|skresl|畸变|歪",
    "limits and statistics": "limit|grenz|percentil|perzentil|quantil|stdev|stddev|deviat|thresh|planning",
    "minima and maxima": "minim|maxim|massim|maksi|maksy|hochst|peak|spitze|crete|highest"
    "|lowest|мин|макс|最大|最小",
    "neutral": "neutr|nullleiter|ground|earth|terre|tierra|нейтр|中性",
    "totals": "total|summe|gesamt|celk|somme|suma|system",
    "other quantities": "appar|aparen|schein|pozorn|zdanl|energ|factor|faktor|facteur|fattore"
    "|flicker|unbal|imbal"
    "|unsym|asym|desequ|sequen|imped|frequen|frecuen|frekven|czestot|crest|cosphi|demand|temperat",
    "fundamental": "fundament|fondament|fondement|grundschwing|grundwell|podstawow|zakladn"
    "|основн|基波|基本波",
    "h": "h?armoni[ckqsz]*|harmon|oberschwing|oberwell|overton|yliaal|гармоник|谐波|諧波|高調波|order"
    "|ordnung|ordre"
    "|orden|ordine|ordem",
    "angle": "phase ?angle|phasenwinkel|angle|winkel|angulo|angolo|dephasage|uhol|uhel|угол|相角|位相|相位",
    "q": "reactiv|reattiv|reativ|blind|biern|jalov|реактивн|无功|無効",
    "p": "activ|attiv|ativa|wirk|czynn|cinn|watt|активн|有功|有効",
    "power": "power|leistung|puissance|poten[czt]|vykon|vermogen|мощност|功率|電力",
    "v": "volt|spannung|spanning|spaending|tensi[ou]n|tensao|napiec|napet|napat|napon|jannite|feszult|gerilim"
    "|напряж|电压|電壓|電圧",
    "i": "current|strom|stroom|courant|corrente|corriente|intensi|ampere|struja|电流|電流",
    "mean": "average|mittel|moyen|promedio|sredn|priem|prumer|gemiddel|средн|平均",
    "filler": "magnitude|amplitud|value|valeur|valor|wert|betrag|level|content|ratio|subgroup"
    "|group|gruppe|effektiv"
    "|effective|efficace|eficaz|cycle|individual|component|spectrum|kmity|fazov|含有率",
}
_WORDS = {
    "v": "u v",
    "i": "i amp amps cur curr prad pradu prud prudu proud proudu virta akim ток тока",
    "p": "p real",
    "q": "q",
    "power": "moc",
    "h": "h hd hr harm har hrm rang rank os ord n° 次",
    "fundamental": "fund fnd fond",
    "angle": "ang phi φ θ kat arg",
    "phase": "phase ph fase faza faze fazy фаза ch channel line",
    "l": "l",
    "mean": "avg ave av mean moy med media medio sr mw prum",
    "minima and maxima": "min max maks mx pk hi lo high low мин макс",
    "limits and statistics": "cp std sd",
    "neutral": "n ne ng pe res",
    "totals": "sum tot all σ",
    "other quantities": "pf dpf cos tan cf pst plt dc z freq kf wh kwh varh kvarh kva tif",
    "filler": "rms trms eff mag val abs of by the de du der di la del to st nd rd th e er eme inst sg g f 相",
}
ROLES = {
    "start": r"start|begin|\bfrom\b|\bvon\b|anfang|debut|depart|inici|inizio|pocz|начал|开始",
    "end": r"end(e|ing|time|date)?\b|stop|\bto\b|\bbis\b|\bfin(e|al|ish)?\b|\bfim\b|koniec|конец|结束",
    "time": r"time|date|stamp|zeit|datum|heure|hor[ao]|fecha|\bdata\b|czas|\bcas\b|tijd|epoch"
    r"|unix|utc|врем|дата|时间",
    "flag": r"\bflag|^(events?|status|marked|mark|dips?|sags?|swells?|interruptions?)$|markier"
    r"|ereignis|evenement|флаг",
    "meter": r"^(meter|device|instrument|analy[sz]er|gerat|messgerat|messpunkt|messstelle"
    r"|appareil|compteur|medidor"
    r"|feeder|site|location|measur(ing|ement) point)( ?(name|id))?$",
    "phase": r"^(phase|fase|faza|фаза)$",
    "order": r"^((harmonic )?(order|number)|harmonic|h|ordnung|rang|ordre|orden|ordine)$",
}

_LEFT_OUT = (
    "interharmonics", "distortion", "limits and statistics", "minima and maxima", "neutral", "totals",
    "other quantities",
)  # fmt: skip
_WORD_TAGS = {word: tag for tag, words in _WORDS.items() for word in words.split()}
_STEM = re.compile("|".join(f"({stems})" for stems in _STEMS.values()))
_STEM_TAGS = tuple(_STEMS)
_STATISTIC = "(avg|ave|mean|min|max)?"
_KIND = "(rms|fund|fnd|deg|ang|phase|phi|ph|mag|harm|hd|hr|h)?"
# Symbols run together, as in AveUfnd, Van, IL and UhL.
_JOINED = re.compile(
    f"{_STATISTIC}(h|phi|ang)?([uvipq])?{_KIND}(l|[abc]n?|ab|bc|ca|n[eg]?)?{_KIND}{_STATISTIC}"
)
_LEADING_PHASE = re.compile(
    f"(?:ch(?=[abc]$))?([abc])(?:([vi])(rms|harm|hd|h|thd){_STATISTIC})?"
)  # CHA, AVHarm
_UNSPLIT = str.maketrans({"ł": "l", "ø": "o", "ı": "i", "æ": "ae"})
_LOOKALIKES = str.maketrans("авс", "abc")

LONGEST_NAME = 500
LINE_TO_LINE = 3  # phases 3, 4 and 5 are L12, L23 and L31
PHASE_NAMES = (*PHASES, "L12", "L23", "L31")
NOT_UNDERSTOOD = "not understood"
PERCENTS = ("%", "%rms", "%nominal")
UNITS = {  # what each measures, and its size
    "V": ("voltage", 1), "kV": ("voltage", 1e3), "mV": ("voltage", 1e-3),
    "A": ("current", 1), "kA": ("current", 1e3), "mA": ("current", 1e-3),
    "W": ("active_power", 1), "kW": ("active_power", 1e3), "MW": ("active_power", 1e6),
    "var": ("reactive_power", 1), "kvar": ("reactive_power", 1e3), "Mvar": ("reactive_power", 1e6),
    "deg": ("angle", 1), "rad": ("angle", math.degrees(1)),
}  # fmt: skip

_QUANTITIES = {"v": "voltage", "i": "current", "p": "active_power", "q": "reactive_power"}
_UNIT_WORDS = {unit.lower(): unit for unit in UNITS} | {
    "°": "deg", "degree": "deg", "degrees": "deg", "grad": "deg", "volt": "V", "volts": "V", "vrms": "V",
    "amp": "A", "amps": "A", "arms": "A", "кв": "kV",
}  # fmt: skip
_PERCENT = re.compile(
    r"(?:\bin )?(?:%|percent(?!il)|prozent|(?<![a-z])pct(?![a-z]))(?: ?(?:of|de|du|von|der)\b)?(?: the\b)?"
    r"(?: ?(?:(r|rms)|(u ?n|u ?din|u ?c|i ?n|il|v?nom[a-z]*)|f|fund[a-z]*"
    r"|fond[a-z]*)(?![a-z0-9])|(?:h0?1|[uvi]1)\b"
    r"| (?:h0?1|[uvi]1)(?=[])]))?"
)
_BRACKETED = re.compile(r"[\[({] ?([^\[\](){}]{1,8}?) ?[\])}]|(?:\bin|/) ?([a-z°]+)$")
_CONNECTION = re.compile(
    r"(?<![a-z])(?:(?:ph|phase|line|l)(?: ?[-/] ?|[ -]to[ -])(?:n|neutral)|ph ?[-/] ?ph)(?![a-z])"
)
_PAIRS = {"12": 3, "21": 3, "23": 4, "32": 4, "31": 5, "13": 5}
_PHASES = {"1": 0, "2": 1, "3": 2} | _PAIRS
_LETTERS = {
    letters: phase
    for phase, spellings in enumerate(("a an r", "b bn s", "c cn t", "ab", "bc", "ca"))
    for letters in spellings.split()
}
_DURATIONS = ("s", "ms", "sec", "hz", "khz", "cyc")
_NEUTRAL = -1


@dataclass(frozen=True)
class Meaning:
    """None is what the name does not say."""

    quantity: str | None = None  # as in a mapping file
    order: int | None = None
    phase: int | None = None  # in PHASE_NAMES
    unit: str | None = None  # in UNITS or PERCENTS
    harmonic: bool = False  # it says that it is about harmonics, and does not merely hold a number
    mean: bool = False
    left_out: str | None = None  # the kind of column that it is, if harmd has no use for that kind
    unknown: tuple[str, ...] = ()


@dataclass
class _Token:
    tag: str  # from the vocabulary, or "number", "letter", "unit", "unknown" or "used"
    text: str


def meaning_of(name: str) -> Meaning:
    """Never raises: a name that makes no sense has `left_out` set."""
    text, unit = _without_unit(fold(name[:LONGEST_NAME]), name)
    if re.search(r"h ?\d+[.,]5(?!\d)", text):
        return Meaning(left_out="interharmonics")
    text = re.sub(r"(?<![a-z])(p|cp) ?9[59](?!\d)|(?<!\d)9[59] ?(th|$)", " percentile ", text)
    tokens = _tokens(_joined_phases(text))
    harmonic = any(token.tag in ("h", "fundamental") for token in tokens)
    order = _stated_order(tokens)
    phase = _phase(tokens, order is not None)
    _drop_durations(tokens, order is not None)
    numbers = [(before, token) for before, token in _with_previous(tokens) if token.tag == "number"]
    if order is not None:  # what is left belongs to a name, as in Feeder 2
        numbers = [(before, token) for before, token in numbers if before.tag != "unknown"]
    elif len(numbers) == 1 and (harmonic or numbers[0][0].tag != "unknown"):
        order = int(numbers.pop()[1].text)
    unit = unit or next((_UNIT_WORDS[token.text] for token in tokens if token.tag == "unit"), None)
    if not unit and tokens and tokens[-1].text == "v" and any(token.tag == "v" for token in tokens[:-1]):
        unit = "V"
    # The "harmonic distortion" of one order is that harmonic.
    tags = {token.tag for token in tokens if not (token.text == "distor" and harmonic and order)}
    quantity, left_out = _quantity(tags, unit)
    if phase == _NEUTRAL:
        phase, left_out = None, "neutral"
    left_out = next(
        (kind for kind in _LEFT_OUT if kind in tags), left_out or (NOT_UNDERSTOOD if numbers else None)
    )
    if left_out == "distortion" and tags & {"minima and maxima", "neutral"}:
        quantity = None
    unknown = tuple(token.text for token in tokens if token.tag == "unknown")
    return Meaning(quantity, order, phase, unit, harmonic, "mean" in tags, left_out, unknown)


def fold(text: str) -> str:
    """In the form of the vocabulary. Cyrillic letters that name a phase become Latin ones."""
    text = unicodedata.normalize("NFKD", text.replace("º", "°").casefold()).translate(_UNSPLIT)
    text = "".join(c for c in text if not unicodedata.combining(c))
    return re.sub(r"(?<![а-я])[авс]{1,2}(?![а-я])", lambda found: found[0].translate(_LOOKALIKES), text)


def _without_unit(text: str, written: str) -> tuple[str, str | None]:
    text = " ".join(text.replace("_", " ").split())
    text = re.sub(r"(?<![\d.])(?<!h )(?<!h)9[59] ?%", " percentile ", text)
    if re.search(r"[\[(][km]?va[])]", text):
        return f"{text} apparent", None
    if found := _PERCENT.search(text):
        return _PERCENT.sub(" ", text), "%rms" if found[1] else "%nominal" if found[2] else "%"
    for found in reversed(list(_BRACKETED.finditer(text))):
        word, rest = found[1] or found[2], f"{text[: found.start()]} {text[found.end() :]}"
        if word in ("wh", "ohm", "hz", "pu", "p.u.", "db") or (word == "mw" and "mW" in written):
            return f"{rest} apparent", None
        if word in ("a", "b"):  # a phase, unless the name has one; a Cyrillic volt looks like B
            if not re.search(
                r"[123]|(?<![a-z])[uvi]?[abc]n?(?![a-z])", re.sub(r"(h|harm[a-z]*) ?\d+", "", rest)
            ):
                continue
            word = "v" if word == "b" else word
        if word in _UNIT_WORDS:
            return rest, _UNIT_WORDS[word]
    return text, None


def _joined_phases(text: str) -> str:
    """L1-N becomes L1, and L1-L2 and A-B become L12 and AB. "Phase to neutral" names no conductor."""
    text = _CONNECTION.sub(" ", text)
    text = re.sub(
        r"(?<![a-z]{2})(?:l ?([123]) ?[-/]? ?l([123])|l([123])-([123]))(?!\d)",
        lambda m: "l" + "".join(filter(None, m.groups())),
        text,
    )
    text = re.sub(r"(?<=[luv][123]) ?[-/]? ?(n|pe|e|g)(?![a-z])", " ", text)
    return re.sub(r"(?<![a-tw-z])([abc])-([abcn])(?![a-z])", r"\1\2", text)


def _tokens(text: str) -> list[_Token]:
    tokens: list[_Token] = []
    for found in re.finditer(
        r"[0-9]{1,6}|n°|°|(?:inter|phase)[- ](?=h?arm|angle)[a-z]+|[a-z]+|[^\W\d_a-z]+", text
    ):
        tokens += _parts(found[0])
    if any(token.text == "ih" for token in tokens):  # a current's harmonic, unless there is another quantity
        at = next(at for at, token in enumerate(tokens) if token.text == "ih")
        alone = not any(token.tag in ("v", "i") and token.text in "uvi" for token in tokens[: at + 4])
        alone = alone and not any(token.tag == "v" for token in tokens)
        tokens[at : at + 1] = (
            [_Token("i", "i"), _Token("h", "h")] if alone else [_Token("interharmonics", "")]
        )
    return tokens


def _parts(word: str) -> list[_Token]:
    if word.isascii() and word.isdigit():
        return [_Token("number", word)]
    if word in _LETTERS:
        return [_Token("letter", word)]
    if word in _WORD_TAGS or word == "ih":
        return [_Token(_WORD_TAGS.get(word, "h"), word)]
    if leading := _LEADING_PHASE.fullmatch(word):
        return [token for symbol in leading.groups() if symbol for token in _parts(symbol)]
    if stems := list(_STEM.finditer(word)):
        before, after = word[: stems[0].start()], word[stems[-1].end() :]
        parts = [_Token(_STEM_TAGS[(stem.lastindex or 1) - 1], stem[0]) for stem in stems]
        ending = _parts(after) if after in ("l", "h", "a", "b", "c", "min", "max", "avg") else []
        is_ending = after == "a" and not stems[-1][0].endswith(("current", "angle", "magnitude"))
        symbols = _parts(before) if before and _JOINED.fullmatch(before) else []
        return [*symbols, *parts, *([] if is_ending else ending)]
    if word in _UNIT_WORDS:
        return [_Token("unit", word)]
    if word in ("uih", "vih", "iih"):
        return [_Token("interharmonics", word)]
    if symbols_run := _JOINED.fullmatch(word):
        return [token for symbol in symbols_run.groups() if symbol for token in _parts(symbol)]
    return [_Token("unknown", word)]


def _with_previous(tokens: list[_Token]) -> list[tuple[_Token, _Token]]:
    return list(pairwise([_Token("used", ""), *tokens]))


def _stated_order(tokens: list[_Token]) -> int | None:
    """H5, 5th or the fundamental."""
    pairs = _with_previous(tokens)
    ordinals = [a for a, b in pairs if a.tag == "number" and b.text in ("st", "nd", "rd", "th", "eme", "次")]
    for number in (*ordinals, *(b for a, b in pairs if a.tag == "h" and b.tag == "number")):
        number.tag = "used"
        return int(number.text)
    return 1 if any(token.tag == "fundamental" for token in tokens) else None


def _phase(tokens: list[_Token], has_order: bool) -> int | None:
    """Marks what it uses."""
    letters = [token for token in tokens if token.tag == "letter"]
    has_quantity = any(token.tag in (*_QUANTITIES, "unit") for token in tokens)
    chosen = _phase_token(tokens, letters, has_order, has_quantity)
    _retag_lookalikes(tokens, letters, chosen, has_quantity)
    if not chosen:
        return None
    phase = (_PHASES if chosen.tag == "number" else _LETTERS).get(chosen.text, _NEUTRAL)
    chosen.tag = "used"
    return _NEUTRAL if chosen.text == "an" and not has_quantity and chosen is letters[0] else phase


def _phase_token(
    tokens: list[_Token], letters: list[_Token], has_order: bool, has_quantity: bool
) -> _Token | None:
    """The surest spelling wins: L1, then Phase 1, then U1, then a letter."""
    numbers = [(before, token) for before, token in _with_previous(tokens) if token.tag == "number"]
    named = [token for token in letters if token.text not in ("a", "r", "s", "t")]  # these mean nothing else
    found = [token for before, token in numbers if before.tag == "l"]
    if not named:
        found += [token for before, token in numbers if before.tag == "phase" and token.text in _PHASES]
        is_the_order = not has_order and len(numbers) == 1 and any(token.tag == "h" for token in tokens)
        if not is_the_order and (has_order or len(numbers) > 1 or not letters or not has_quantity):
            after_symbols = (token for before, token in numbers if _is_symbol(before, has_quantity))
            found += [token for token in after_symbols if token.text in (*_PHASES, "4")]
    found += named
    found += [token for token in letters if token.text == "a"]
    found += [token for token in letters if token.text != "s" or has_quantity]
    return found[0] if found else None


def _is_symbol(token: _Token, has_quantity: bool) -> bool:
    """Whether a number straight after it may be a phase."""
    if token.tag == "letter" and has_quantity:
        return False
    return token.tag in (*_QUANTITIES, "fundamental", "angle", "unit") or token.text in ("a", "rms", "s")


def _retag_lookalikes(
    tokens: list[_Token], letters: list[_Token], chosen: _Token | None, has_quantity: bool
) -> None:
    """An A that is not the phase is amperes, and the word "phase" alone is an angle."""
    for token, following in pairwise([*tokens, _Token("used", "")]):
        is_the_word = token.tag == "phase" and token.text in ("phase", "ph", "fase")
        if is_the_word and following is not chosen and following.tag != "l":
            token.tag = "angle"
    for token in letters:
        if token is not chosen and token.text == "a":
            token.tag = "unit" if has_quantity or (token is tokens[-1] and len(letters) > 1) else "i"
        elif token is not chosen and token.text == "s" and not has_quantity:
            token.tag = "other quantities"


def _drop_durations(tokens: list[_Token], has_order: bool) -> None:
    """Such as 200 ms, 250 Hz and 10 min, which is no minimum."""
    has_mean = any(token.tag == "mean" for token in tokens)
    for before, token in _with_previous(tokens):
        minutes = token.text == "min" and (has_order or has_mean)
        if before.tag == "number" and (minutes or token.text in _DURATIONS):
            before.tag = token.tag = "used"


def _quantity(tags: set[str], unit: str | None) -> tuple[str | None, str | None]:
    """And why the column is left out, if its words and its unit disagree."""
    said = {quantity for tag, quantity in _QUANTITIES.items() if tag in tags}
    measured = UNITS[unit][0] if unit in UNITS else None
    if "angle" in tags or measured == "angle":
        if said in ({"voltage"}, {"current"}) and "power" not in tags and unit not in PERCENTS:
            return f"{said.pop()}_angle", None
        return None, "angles of no one voltage or current"
    if "power" in tags and not said and not measured:
        return None, "other quantities"
    said |= {measured} if measured else set()
    if len(said) > 1 or (unit in PERCENTS and said - {"voltage", "current"}):
        return None, NOT_UNDERSTOOD
    return next(iter(said), None), None
