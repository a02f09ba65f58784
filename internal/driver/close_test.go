//go:build linux

package driver_test

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/driver"
)

func TestOnlyWhatIsGivenUpLosesItsPlaceInLine(t *testing.T) {
	for _, timedOut := range []bool{false, true} {
		_, dial := echoServers(t, 1)
		c := dial(0)
		require.NoError(t, c.SetLinger(-1))
		if timedOut {
			require.NoError(t, c.SetWriteDeadline(time.Now()))
		}
		if _, err := c.Write([]byte("request")); timedOut {
			require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		}
		wait, last := driver.PlanDelivery(c)
		require.False(t, wait)
		require.Equal(t, timedOut, last)
	}
}
