"""Find the faulty readings of a series or a panel, before any model is fitted or any summary is made.

- `finding.py` chooses the sensors to judge, and returns `Faults`. Start there.
- `stuck.py` finds a sensor that repeats one value.
- `spikes.py` finds readings that leave their neighbours in time and come straight back.
- `witnesses.py` asks the other sensors, which may clear a suspect or expose it.

The multiples in these modules are empirical. `benchmarks/faults.py` measures what they find and miss.
"""
