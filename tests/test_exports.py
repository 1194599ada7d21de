import pkgutil

import qpq_protocol


def test_no_module_has_the_name_of_an_export():
    """Importing such a module would put it in the export's place."""
    modules = {module.name for module in pkgutil.iter_modules(qpq_protocol.__path__)}
    assert "peer" in modules
    assert not modules & set(qpq_protocol.__all__)
