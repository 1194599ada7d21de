"""Which command runs which tests. Each entry is the start of a test's id, under tests/."""

# What `make check` runs: the folders and files under tests/ that together take about a minute on two cores.
QUICK = (
    "audit/",
    "bargaining/test_corners.py",
    "cli/test_check.py",
    "compatibility/test_api.py",
    "compatibility/test_v1.py",
    "conformance/test_specification.py",
    "conformance/test_vectors.py",
    "market/",
    "privacy/test_noise.py",
    "privacy/test_page.py",
    "protocol/",
    "settlement/",
    "test_central_solve.py",
    "test_exports.py",
    "test_manual.py",
    "test_quick.py",
)
# The slow tests within those.
NOT_QUICK = (
    "audit/test_mediated_roles.py::test_the_command",
    "audit/test_verify.py::test_a_log_cut_anywhere",
    "audit/test_verify.py::test_any_changed_byte",
    "settlement/test_realised.py",
    "settlement/test_several.py",
    "test_manual.py::test_the_pages_commands_and_snippets_run",
)


# What only `make test-all` runs, so that `make test` stays within about ten minutes on two cores.
SLOW = (
    "bargaining/test_caching.py::test_a_new_placement_can_make_a_deal",
    "bargaining/test_caching.py::test_a_released_cdns_caching_still_replays",
    "bargaining/test_caching.py::test_from_todays_placement",
    "bargaining/test_caching.py::test_the_",
    "bargaining/test_local_rules.py::test_a_replay_gives_the_same_rounds",
    "bargaining/test_local_rules.py::test_the_signed_policy_meets_both_sides_rules",
    "conformance/test_command.py",
    "conformance/test_mutants.py",
    "conformance/test_product.py::test_the_command_passes_a_case_for_each_way_of_ending",
    "experiments/",
    "node/test_cluster.py::test_a_cluster_gives_the_same_policy",
    "node/test_cluster.py::test_floors_a_range_caching_and_noise",
    "node/test_cluster.py::test_own_rules",
    "node/test_cluster.py::test_the_command_takes_a_schedulers_address",
    "node/test_server.py::test_32_partners_at_once",
    "privacy/test_leakage.py::test_pooling_thirty_nights",
    "settlement/test_realised.py::test_the_standard_errors",
    "tariff/test_faults.py::test_a_cluster_gives_the_policy",
    "test_manual.py::test_the_pages_commands_and_snippets_run[docs/",
)
