package retry

import (
	"testing"
	"time"
)

func TestDelaysDoubleToTheLimitWithJitter(t *testing.T) {
	p, err := newPolicy(nil)
	if err != nil {
		t.Fatal(err)
	}
	delays, centre := p.delays(), 2*time.Millisecond
	distinct := map[time.Duration]bool{}
	for range 30 {
		delay := delays.NextBackOff()
		if delay < centre/2 || delay > centre*3/2+1 {
			t.Errorf("delay %v is not within half of %v", delay, centre)
		}
		distinct[delay] = true
		centre = min(2*centre, 128*time.Millisecond)
	}
	if len(distinct) < 20 {
		t.Errorf("only %d distinct delays in 30", len(distinct))
	}
}
