package driver

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// A reader that looks and finds nothing keeps a flush from catching up, and yet
// goes back to sleep without flushing.
func TestOverdueFlushSurvivesAReaderThatFindsNothing(t *testing.T) {
	d, err := newDriver(&engine.Config{}, nil)
	require.NoError(t, err)
	r := &recorder{deadline: Now()}
	d.endpoint = r
	d.Keep(true)
	d.Lock()
	d.armed = r.deadline
	d.poller.SetTimer(0)
	_, err = d.poller.Wait() // it has used up the firing, and is in the way
	require.NoError(t, err)
	time.Sleep(2 * overdue)
	d.Flush()
	d.poller.Release()
	d.Unlock()

	d.Start(r, func() {})
	defer func() {
		d.Lock()
		defer d.Unlock()
		d.Keep(false)
		d.FlushNow()
	}()
	eventually(t, d, func() bool { return r.deadline == engine.Never })
}
