"""Rules keep fills sensible. A *rule* is something that every observed row obeys.

A rule is declared in the dictionary, or discovered at the target when the evidence is far beyond chance.
The models know nothing of rules. They propose a value for each gap, and `RuleSet.apply` then makes the
proposals obey the rules, in the same way for fills, intervals and imputations.

- `finding.py` builds a `RuleSet`, which is plain data and holds no training row. Start there. It uses
  `declared.py` for the dictionary's rules, and the searches for the others.
- `rule_set.py` applies it to a `Worksheet` of rows (`worksheet.py`).
- `support.py` has the rule about one column: which values it can hold.
- `conditions.py`, `identities.py`, `bands.py`, `order.py` and `units.py` relate cells to each other.
  Each is a `Relation` (`relation.py`). To add a kind of rule, subclass it and add its search to `finding.py`.
- `quantities.py` finds a sensor's kind of quantity. Its rules are in `intermittent.py`, `angles.py` and
  `meters.py`. The models see the last two in another form, as `recoded.py` describes.
- `stuck_runs.py` fills the gaps inside the run of a stuck sensor.
- `censored.py` draws the values of cells such as "<0.5" for imputations.
"""
