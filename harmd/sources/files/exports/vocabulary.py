# ruff: noqa: RUF001
"""The words of column names, in lower case and without accents, by what they say."""

import re
import unicodedata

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

LEFT_OUT = (
    "interharmonics", "distortion", "limits and statistics", "minima and maxima", "neutral", "totals",
    "other quantities",
)  # fmt: skip
WORDS = {word: tag for tag, words in _WORDS.items() for word in words.split()}
STEM = re.compile("|".join(f"({stems})" for stems in _STEMS.values()))
STEM_TAGS = tuple(_STEMS)
_STATISTIC = "(avg|ave|mean|min|max)?"
_KIND = "(rms|fund|fnd|deg|ang|phase|phi|ph|mag|harm|hd|hr|h)?"
# Symbols run together, as in AveUfnd, Van, IL and UhL.
JOINED = re.compile(
    f"{_STATISTIC}(h|phi|ang)?([uvipq])?{_KIND}(l|[abc]n?|ab|bc|ca|n[eg]?)?{_KIND}{_STATISTIC}"
)
LEADING_PHASE = re.compile(
    f"(?:ch(?=[abc]$))?([abc])(?:([vi])(rms|harm|hd|h|thd){_STATISTIC})?"
)  # CHA, AVHarm
_UNSPLIT = str.maketrans({"ł": "l", "ø": "o", "ı": "i", "æ": "ae"})
_LOOKALIKES = str.maketrans("авс", "abc")


def fold(text: str) -> str:
    """In the form of the words above. Cyrillic letters that name a phase become Latin ones."""
    text = unicodedata.normalize("NFKD", text.replace("º", "°").casefold()).translate(_UNSPLIT)
    text = "".join(c for c in text if not unicodedata.combining(c))
    return re.sub(r"(?<![а-я])[авс]{1,2}(?![а-я])", lambda found: found[0].translate(_LOOKALIKES), text)
