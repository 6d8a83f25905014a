"""The unbalanced linear power flow that both MILPs rest on."""
