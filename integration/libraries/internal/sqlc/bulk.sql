-- name: HireMany :copyfrom
INSERT INTO doctors (name, ward, on_call) VALUES ($1, $2, $3);

-- name: Move :batchexec
UPDATE doctors SET ward = $2 WHERE name = $1;
