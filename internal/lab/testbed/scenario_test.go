package testbed

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

func TestCatalogIsValid(t *testing.T) {
	for _, s := range slices.Concat(FabricScenarios(), LoopbackScenarios(), RemoteScenarios(), DemoScenarios()) {
		assert.NoError(t, s.Validate(), s.Name)
	}
}

func TestSelect(t *testing.T) {
	chosen, err := Select(FabricScenarios(), []string{"bulk", "narrow-*", "targets"})
	require.NoError(t, err)
	require.Len(t, chosen, 16)
	assert.Equal(t, []string{"bulk", "narrow-loss", "narrow-congested", "clean"},
		[]string{chosen[0].Name, chosen[1].Name, chosen[2].Name, chosen[3].Name})
}

func TestSetLoss(t *testing.T) {
	for before, after := range map[spineLoss]spineLoss{{}: {5, 5, 5, 5}, {10}: {5}, {100}: {100, 5, 5, 5}} {
		s := Scenario{Loss: before}
		s.SetLoss(5)
		assert.Equal(t, after, s.Loss)
	}
}

func TestSlowDownSparesTheFastFabric(t *testing.T) {
	chosen, err := Select(FabricScenarios(), []string{"fast-clean", "w4-clean"})
	require.NoError(t, err)
	fast, slow := chosen[0], chosen[1]
	fast.SlowDown(5)
	slow.SlowDown(5)
	assert.Equal(t, chosen[0].Conditions(), fast.Conditions())
	assert.InEpsilon(t, slow.bottleneck().Mbit/2, slow.Load.Rate*slow.Load.Distribution.Mean()*8/1e6, 1e-9, "half load")
}

func TestPaperVariantsFollowTheNetwork(t *testing.T) {
	s := scenario(t, FabricScenarios(), "variants")
	s.SlowDown(5)
	assert.Equal(t, 20.0, s.Load.Rate)
	assert.Equal(t, 50*time.Second, s.Background.Timeout)
	specs, err := s.specs()
	require.NoError(t, err)
	assert.Equal(t, cloudburst.Burst{LinkRate: 50e6, Ratio: 1}, specs[0].Burst)
	assert.Equal(t, []int{0, 0, fabric.DSCP, fabric.DSCP}, []int{specs[0].DSCP, specs[1].DSCP, specs[2].DSCP, specs[3].DSCP})

	s.Fabric.HostMbit = 400
	specs, err = s.specs()
	require.NoError(t, err)
	assert.Equal(t, cloudburst.Burst{LinkRate: 400e6, Ratio: 0.5}, specs[0].Burst)
}
