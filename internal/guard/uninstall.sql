-- Removes unskew's guards. Processes in auto mode move to native. One that is
-- set to cluster installs them again, or fails if it may not.

-- A process that arms a key locks them in this order too.
DROP TABLE IF EXISTS unskew.guarded_key, unskew.layout, unskew.guard;

DROP SCHEMA IF EXISTS unskew;
