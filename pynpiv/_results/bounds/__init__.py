"""The result of `bounds`: the curves that are kept, and the linear programmes over them."""
