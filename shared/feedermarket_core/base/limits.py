"""Upper limits on the size of inputs and runs. `docs/limits.md` gives the reasons."""

AGGREGATORS = 100_000
HOMES = 1_200_000
NODES = 5_000
BUSES = 50_000  # of a feeder that is modelled phase by phase
SENSITIVITIES = 50_000_000  # customers' ports and watched ratings × connections in the market
CONTROLS = 200  # regulators and switched capacitors
STEPS = 20_000
DAYS = 420
HORIZON = 288
STORAGES_PER_AGGREGATOR = 8
NAME_CHARACTERS = 100
PROFILE_VALUES = 50_000_000  # aggregators × steps of data
STREET_VALUES = 5_000_000  # the distinct shapes of a feeder's file × the steps before they repeat
WINDOW_VALUES = 5_000_000  # aggregators × horizon
SCENARIO_BYTES = 1_000_000
KEY_PARTS = 100  # of a dotted key in a scenario
CASE_BYTES = 400_000_000
MAGNITUDE = 1e9  # of any one power, energy, price or weight
VARIANTS = 10_000
HOMES_PER_AGGREGATOR = 10_000
AGGREGATORS_UNTRADED = 600  # where envelopes cannot be traded
AGGREGATORS_ADMM = 5_000
AGGREGATORS_PEER = 600
CUSTOM_PARTICIPANTS = 1_000
EVENTS = 1_000
