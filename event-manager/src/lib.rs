//! The SSS event manager, which stores events and delivers them to subscribers.
