//! The map, views, placement and the controller's decisions.
