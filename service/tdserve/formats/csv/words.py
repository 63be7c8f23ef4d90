"""The words by which a row that is not data gives itself away. They suit `re` and RE2 alike."""

import re

from tdserve.formats.csv.numbers import CURRENCY

_TOTALS = (
    "(?:grand |sub[- ]?|sous[- ])?tota(?:l|ls|le|les|ux|al|is|lt)|sum|summe|summa|somme|suma|soma"
    "|somma|gesamt(?:summe|ergebnis|betrag)?|zwischensumme|insgesamt|ergebnis|eindtotaal|razem"
    "|celkem|yhteensä|i alt|toplam|összesen|итого?|всего|σύνολο|合計|合计|总计|總計|総計|小计|小計"
    "|합계|총계|소계"
)
_AVERAGES = "average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|média|平均"
_STATISTICS = f"{_AVERAGES}|count|min|max"
_SUMMARIES = f"{_STATISTICS}|all|overall"
# Quick to look for in a whole column's text.
TOTAL_HINT = f"(?i){_TOTALS}|{_SUMMARIES}"
# `Total`, `Total EUR`, and as a spreadsheet labels a subtotal, `Ann Total`.
TOTAL = rf"(?i)^[\s*=]*(?:(?:{_TOTALS})(?:[ :(].*)?|.* (?:{_TOTALS})|{_SUMMARIES})[\s*:：.]*$"
# No state is called so and adds up too.
SURELY_TOTAL = re.compile(r"(?i)\W*(?:sub|grand|sous|zwischen|gesamt|小)")
AVERAGE = re.compile(rf"(?i)\W*(?:{_AVERAGES})\W*")
STATISTIC = re.compile(rf"(?i)\W*(?:{_STATISTICS})\W*")

FOOTER = re.compile(
    r"(?i)[#*©]|[-=_]{3}|\(?[0-9][0-9,.]* (?:rows?|records?|lines|entries|zeilen|lignes|filas)\b"
    r"|(?:sources?|notes?|rows|records|quelle|stand|hinweis|fuente|fonte|nota|bron) ?:"
    r"|(?:generated|exported|printed|downloaded|copyright|confidential|erstellt|exportiert"
    r"|généré|exporté|generado|end of|created (?:by|on|at)|page [0-9]+ of|row count)\b"
    r"|[^\W\d]+(?:[ ,:]+[^\W\d]+){3,}\.$"
)
RULER = re.compile(r"[-–—=:+ ]+")
UNIT = re.compile(
    r"(?!\W*(?i:none|null|n/?a|nan|unknown|not set|blank|empty)\W*$)"
    rf"(?:[\[(].*[\])]|(?:in )?(?:{CURRENCY})|°.?|%|\S+/\S+|(?i:"
    r"[mkcµn]?[msglvwa][²³23]?|h|d|min|sec|k|k?pa|bar|psi|rpm|k?hz|kwh|rad|deg|pts|pcs|eur|usd"
    r"|(?:second|minute|hour|day|step|dollar|euro|pound|cent|point|unit|degree|met(?:er|re))s?"
    r"|percent|count|number|numeric|(?:int|float)[0-9]*|integer|double|bool(?:ean)?))"
)
