"""Average derivatives by P-ISMD, OP-OSMD, IS and ES, after Chen, Chen and Tamer."""
