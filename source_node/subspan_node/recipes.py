"""Moved to `subspan_node.site`."""

from subspan_node.site import recipe as recipe
from subspan_node.site import release_1_recipe as release_1_recipe
