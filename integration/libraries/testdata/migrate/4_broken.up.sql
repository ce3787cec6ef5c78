CREATE TABLE half_done (id int);
INSERT INTO notes (body) VALUES (NULL);
