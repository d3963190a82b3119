from feedermarket_core.base import jit
from feedermarket_core.network.phased import zbus
from feedermarket_core.solvers.fast import passes


def test_a_kernels_cache_depends_on_the_files_whose_functions_it_calls():
    def called(module):
        return {name.rpartition(".")[2] for name in jit._called_modules(module.__name__)}

    assert called(passes) == {"barrier", "physical", "riccati", "tariff"}
    assert called(zbus) == {"inverter_iteration", "inverter_output"}
