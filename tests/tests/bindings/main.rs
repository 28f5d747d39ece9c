//! SSSlib in each language, against real daemons and against each other.

mod c;
mod languages;
mod testbed;
