package recovery_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

func TestPacketsAreAcknowledgedTwiceAndDuplicatesNever(t *testing.T) {
	var r recovery.AckTracker
	assert.True(t, r.Received(ms, &framing.Header{Path: 2, Seq: 4}, notECT))
	assert.True(t, r.Received(2*ms, &framing.Header{Path: 2, Seq: 1}, ce))
	assert.False(t, r.Received(2*ms, &framing.Header{Path: 2, Seq: 1}, ce))
	for range 2 {
		assert.Equal(t, []framing.Report{{Path: 2, Highest: 4, Count: 2, Recent: 0b1001, Hold: 4 * ms}}, r.AppendAcks(5*ms, nil))
		assert.Equal(t, []wire.Mark{{Path: 2, Plain: true, Count: 1}}, r.AppendMarks(nil))
		r.Acked()
		assert.False(t, r.Pending())
	}
	assert.Empty(t, r.AppendAcks(5*ms, nil))
}

func TestProbeIsAnsweredAtOnceOnItsPath(t *testing.T) {
	var r recovery.AckTracker
	r.Received(0, &framing.Header{Seq: 1}, ect)
	assert.False(t, r.Immediate())
	assert.Empty(t, r.AppendMarks(nil), "unmarked ECT needs no frame")
	r.Received(0, &framing.Header{Path: 3, Seq: 1, Urgent: true}, ect)
	assert.True(t, r.Immediate())
	slot, ok := r.Probed()
	assert.True(t, ok)
	assert.Equal(t, 3, slot)
}
