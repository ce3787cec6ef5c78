package fleet

import (
	"testing"

	"github.com/unskew/unskew/driver"
)

func TestAFleetInAutoFollowsLocking(t *testing.T) {
	f := newFleet(t)
	a, b := f.start(settings{}), f.start(settings{})
	a.wantMode(driver.ModeProcess)
	f.awaitMode(driver.ModeNative, b, a)
	f.start(settings{Mode: driver.ModeLocking}).wantMode(driver.ModeLocking)
	f.awaitMode(driver.ModeLocking, a, b)
}
