package broadcast

// Bell wakes one goroutine. Rings that it has not yet heard count as one.
type Bell chan struct{}

// NewBell returns a bell that has not rung.
func NewBell() Bell { return make(Bell, 1) }

// Ring never waits.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait waits for a ring, and reports false if stop closes first.
func (b Bell) Wait(stop <-chan struct{}) bool {
	select {
	case <-b:
		return true
	case <-stop:
		return false
	}
}

// Clear forgets a ring that was not heard.
func (b Bell) Clear() {
	select {
	case <-b:
	default:
	}
}
