"""The short-range force between the wound nodes of the hybrid scheme. The paper has no such force."""
