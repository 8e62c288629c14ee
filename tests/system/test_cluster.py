"""Several nodes on one PostgreSQL. `scripts/faults NAME` repeats a scenario and prints its figures."""

from faults.scenarios import run


def test_events_arrive_in_order_while_nodes_die_or_stall_and_the_database_crashes() -> None:
    run("three-nodes")


def test_senders_get_503_while_the_database_is_away_and_the_node_recovers() -> None:
    run("database-away")


def test_the_database_needs_a_certificate_from_the_right_authority_for_the_right_name() -> None:
    run("database-tls")
