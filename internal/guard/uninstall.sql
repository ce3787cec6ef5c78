-- Removes unskew's guards. Processes in auto mode move to native. One that is
-- set to cluster installs them again, or fails if it may not.

DROP TABLE IF EXISTS unskew.guard, unskew.guarded_key, unskew.layout;

DROP SCHEMA IF EXISTS unskew;
