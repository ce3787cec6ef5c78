-- name: Hire :one
INSERT INTO doctors (name, ward, on_call) VALUES ($1, $2, true) RETURNING *;

-- name: List :many
SELECT * FROM doctors ORDER BY id;

-- name: CountOnCall :one
SELECT count(*) FROM doctors WHERE ward = $1 AND on_call;

-- name: TakeOff :exec
UPDATE doctors SET on_call = false WHERE id = $1;

-- name: CloseWard :execrows
DELETE FROM doctors WHERE ward = $1;
