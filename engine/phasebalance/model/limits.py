"""The limits of size. They lie well above real use, and are checked before the work they bound."""

from phasebalance.errors import InputError

MOST_MEMBERS = 10**13
MOST_COUNTED_AGENTS = 100_000  # for a study's `count`
MOST_TERMS = 5 * 10**7  # agents × harmonics: the splay law for 10,000 agents
MOST_TIMES = 10**6
MOST_RECORDED = 10**8  # times × agents, in one member

MOST_NODES = 10**6
MOST_EDGES = 10**7  # directed ones, in all of a study's graphs together
MOST_GRAPHS = 10_000
LARGEST_GRAPH_FILE = 64 * 10**6  # bytes; also once unpacked

LONGEST_AXIS = 10**7
MOST_DIMENSIONS = 32  # of a netCDF variable

LARGEST_STUDY_FILE = 64 * 10**6  # bytes
DEEPEST_NESTING = 32
LONGEST_WORD = 1000  # characters of a number or a key

LARGEST_TABLE = 256 * 10**6  # bytes; for a workbook, also once unpacked
MOST_TABLE_CELLS = 3 * 10**7
MOST_TABLE_COLUMNS = 500_000

DEFAULT_STEPS = 10**6
MOST_STEPS = 10**8  # keeps every angle inside the range of the kernel's sine and cosine


def require_few_times(times: int) -> None:
    if times > MOST_TIMES:
        raise InputError(
            f"times lists {times:,} times, and the limit is {MOST_TIMES:,}; record fewer"
        )


def require_feasible_group(agents: int, harmonics: int, times: int) -> None:
    """Refuse a group of which even one member is too much to integrate or to record."""
    if agents * harmonics > MOST_TERMS:
        raise InputError(
            f"the law has {agents * harmonics:,} terms ({agents:,} agents x {harmonics:,} "
            f"harmonics), and the limit is {MOST_TERMS:,}; use fewer agents"
        )
    require_few_times(times)
    if agents * times > MOST_RECORDED:
        raise InputError(
            f"{times:,} times for {agents:,} agents are {agents * times:,} headings a member, and "
            f"the limit is {MOST_RECORDED:,}; record fewer times"
        )


def require_feasible_graph(nodes: int, edges: float) -> None:
    if not 2 <= nodes <= MOST_NODES:
        raise InputError(f"the graph has {nodes:,} nodes; give it from 2 to {MOST_NODES:,}")
    if edges > MOST_EDGES:
        raise InputError(
            f"there are {edges:,.0f} edges, counted each way, and the limit is {MOST_EDGES:,}; "
            "use fewer or sparser graphs, or no graph where every agent hears every other"
        )
