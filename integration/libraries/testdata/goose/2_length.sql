-- +goose Up
ALTER TABLE notes ADD COLUMN length int;
-- +goose StatementBegin
CREATE FUNCTION measure() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.length := length(NEW.body);
    RETURN NEW;
END $$;
-- +goose StatementEnd
CREATE TRIGGER measure BEFORE INSERT OR UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION measure();
UPDATE notes SET body = body;

-- +goose Down
DROP FUNCTION measure CASCADE;
ALTER TABLE notes DROP COLUMN length;
