@0xbab2cad949a1daef;

# The name by which release 0.1.0 had this schema, for scripts that run `capnp decode`.
using ViewDefinition = import "/objects/filter/view_definition.capnp".ViewDefinition;
