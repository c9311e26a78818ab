"""Any rank of very many components, in time that is about linear and in few steps."""
