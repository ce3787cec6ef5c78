package conflict

// links lets a value sit in one list without an allocation.
type links[T any] struct{ prev, next *T }

type list[T any, P interface {
	*T
	link() *links[T]
}] struct {
	front, back *T
	len         int
}

func (l *list[T, P]) pushBack(v *T) {
	P(v).link().prev = l.back
	if l.back == nil {
		l.front = v
	} else {
		P(l.back).link().next = v
	}
	l.back = v
	l.len++
}

func (l *list[T, P]) remove(v *T) {
	at := P(v).link()
	if at.prev == nil {
		l.front = at.next
	} else {
		P(at.prev).link().next = at.next
	}
	if at.next == nil {
		l.back = at.prev
	} else {
		P(at.next).link().prev = at.prev
	}
	*at = links[T]{}
	l.len--
}
