"""When each warning about a posterior or a result fires. `caveats.wording` has its words."""
