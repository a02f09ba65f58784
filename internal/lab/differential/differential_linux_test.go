package differential

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/compat"
	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

var (
	firstSeed = flag.Uint64("seed", 1, "seed of the first program")
	programs  = flag.Uint64("programs", 100, "number of programs, with consecutive seeds")
	jobs      = flag.Int("jobs", 12*runtime.NumCPU(), "programs to run at once; they mostly sleep")
	release   = flag.String("release", "", "test this released `commit` in place of the working tree")
	shrink    = flag.Bool("shrink", false, "reduce each failing program to a small one that still fails")
	control   = flag.Bool("control", false, "compare TCP with itself, which tests the test")
)

const (
	root = "../../.."
	// A difference that timing could explain must show in sightings undisturbed runs,
	// out of at most mostRuns.
	sightings = 3
	mostRuns  = 6
)

func TestProgramsBehaveAsOverTCP(t *testing.T) {
	t.Parallel()
	peer := buildPeer(t, *release)
	var next, doubted atomic.Uint64
	var workers sync.WaitGroup
	for range max(*jobs, 1) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < *programs; i = next.Add(1) - 1 {
				seed := *firstSeed + i
				t.Run(fmt.Sprint("seed-", seed), func(t *testing.T) {
					if v := checkSeed(t, seed, peer); !v.failed && len(v.differences) > 0 {
						doubted.Add(1)
					}
				})
			}
		})
	}
	workers.Wait()
	t.Logf("%d programs; %d showed a difference that further runs did not confirm", *programs, doubted.Load())
}

func checkSeed(t *testing.T, seed uint64, peer string) verdict {
	p := generate(seed)
	v, err := judge(p, peer)
	require.NoError(t, err, "%v", p)
	switch {
	case v.failed:
		if *shrink {
			p, v = smallest(p, v, peer)
		}
		t.Errorf("%v\n%vrepeat it with -seed %d -programs 1 -shrink", v, p, seed)
	case len(v.differences) > 0:
		t.Logf("not confirmed: %v\n%v", v, p)
	case *programs == 1:
		t.Logf("\n%v", p)
	}
	return v
}

// Release 744a66e did not wait in Close if a reader was parked and the connection had
// not had its turn lately. This shows that the test can fail.
func TestBytesLostAtExitAreNoticed(t *testing.T) {
	t.Parallel()
	var s step
	s.add(client, await(script.Listening("server")), call(script.Dial), background(call(script.ReadAll)),
		sized(script.Write, 500_000), timed(script.Sleep, 30*ms), call(script.Close))
	// That release's server would take 25 s to notice the exit.
	s.add(server, call(script.Accept), background(call(script.ReadAll)), await(script.Ended("client")),
		timed(script.ReadDeadline, 3*time.Second), call(script.Join))
	p := program{
		mbit:      100,
		processes: []process{{name: "client", side: client, ending: script.Exit}, {name: "server", side: server, ending: script.Exit}},
		conns:     slices.Repeat([]conn{{processes: [2]string{"client", "server"}, steps: []step{s}}}, 8),
	}
	peer := buildPeer(t, "744a66e")
	var found []difference
	for try := 0; try < mostRuns && len(found) == 0; try++ { // a client that is held up delivers
		tcp, err := run(p, peer, true)
		require.NoError(t, err)
		got, err := run(p, peer, false)
		require.NoError(t, err)
		found = slices.DeleteFunc(compare(p, tcp, got), func(d difference) bool {
			return !strings.Contains(d.text, "TCP: EOF after 500000 bytes")
		})
	}
	require.NotEmpty(t, found)
}

// A verdict is the result of running a program as often as it takes to be sure.
type verdict struct {
	failed      bool
	differences []difference // of the latest run that had any
	runs        int
	seen        int // undisturbed runs with differences
}

func (v verdict) String() string {
	lines := []string{fmt.Sprintf("%d differences from TCP; seen in %d undisturbed runs of %d", len(v.differences), v.seen, v.runs)}
	for _, d := range v.differences[:min(len(v.differences), 6)] {
		lines = append(lines, d.text)
	}
	return strings.Join(lines, "\n")
}

// judge runs a program over both transports. A loaded machine can make a peer silent
// or a call late, so a difference counts only if no delay could explain it, or if it
// comes again in runs in which none was measured.
func judge(p program, peer string) (v verdict, err error) {
	for stuck := 0; v.runs < mostRuns && !v.failed; {
		v.runs++
		tcp, err := run(p, peer, true)
		if err != nil {
			return v, err
		}
		if tcp.hung || len(tcp.crashes) > 0 {
			// TCP's backoff can be that long by chance, but not every time.
			if tcp.delay <= mostDelay {
				stuck++
			}
			if stuck == sightings {
				return v, fmt.Errorf("the program does not run to its end over TCP: %q", tcp.crashes)
			}
			continue
		}
		got, err := run(p, peer, *control)
		if err != nil {
			return v, err
		}
		found := compare(p, tcp, got)
		if len(found) == 0 {
			if v.seen == 0 {
				break
			}
			continue
		}
		v.differences = found
		if max(tcp.delay, got.delay) <= mostDelay {
			v.seen++
		}
		v.failed = v.seen == sightings || slices.ContainsFunc(found, func(d difference) bool { return d.certain })
	}
	return v, nil
}

// smallest removes parts of a failing program for as long as it still fails.
func smallest(p program, v verdict, peer string) (program, verdict) {
	for q := range p.smaller {
		// An error means that the rest needed the part.
		if w, err := judge(q, peer); err == nil && w.failed {
			return smallest(q, w, peer)
		}
	}
	return p, v
}

// buildPeer builds today's peer command with the library of a release, or of the
// working tree if commit is empty.
func buildPeer(t *testing.T, commit string) (path string) {
	need.Met(t, "network namespaces", fabric.CheckLoopback())
	need.Tool(t, "tc")
	const here = "internal/lab/differential"
	today, err := filepath.Abs(root)
	require.NoError(t, err)
	require.NoError(t, compat.Watch(today))
	dir, scratch := today, t.TempDir()
	if commit != "" {
		dir, err = compat.Source(today, commit, scratch)
		if errors.Is(err, compat.ErrNoHistory) && *release == "" {
			need.Met(t, "the git history", err)
		}
		require.NoError(t, err)
	}

	files, err := filepath.Glob("*/*.go")
	require.NoError(t, err)
	replace := map[string]string{}
	for _, file := range files {
		replace[filepath.Join(dir, here, file)] = filepath.Join(today, here, file)
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	require.NoError(t, err)
	overlayFile := filepath.Join(scratch, "overlay.json")
	require.NoError(t, os.WriteFile(overlayFile, overlay, 0o600))

	path = filepath.Join(scratch, "peer")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-overlay", overlayFile, "-o", path, "./"+here+"/peer")
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return path
}
