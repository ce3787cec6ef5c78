package wire

// Reuse empties a buffer, and drops it if one large request made it grow.
func Reuse[T any](buffer []T) []T {
	const keep = 16 << 10
	if cap(buffer) > keep {
		return nil
	}
	return buffer[:0]
}
