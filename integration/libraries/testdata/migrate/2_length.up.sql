BEGIN;
ALTER TABLE notes ADD COLUMN length int;
CREATE FUNCTION measure() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.length := length(NEW.body);
    RETURN NEW;
END $$;
CREATE TRIGGER measure BEFORE INSERT OR UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION measure();
UPDATE notes SET body = body;
COMMIT;
