package cli

import (
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train/estimate"
)

type plan struct {
	estimate.Estimate
	Suggestions []estimate.Suggestion `json:"suggestions"`
}

func newPlanCommand() *cobra.Command {
	var c estimate.Conditions
	var weights, rows, bandwidth, aggregatorBandwidth string
	cmd := &cobra.Command{
		Use:     "plan JOB.toml --weights N",
		Short:   "Estimate a training job's traffic, memory and utilisation",
		Example: "  hypha job plan gpt.toml --weights 124M --bandwidth 50Mbit --step-time 400ms",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			count := quantity(weights, "")
			c.Weights, c.Bandwidth = int64(count), quantity(bandwidth, "bit|bit/s|bps")
			c.AggregatorBandwidth, c.Rows = quantity(aggregatorBandwidth, "bit|bit/s|bps"), int64(min(quantity(rows, ""), 1e15))
			switch {
			case count < 1 || count > 1e13:
				return usagef("--weights must be the number of trained weights, such as 124M or 1.5B")
			case rows != "" && c.Rows < 1:
				return usagef("--rows must be the number of rows in the dataset, such as 60000 or 2M")
			case c.Bandwidth < 1 || aggregatorBandwidth != "" && c.AggregatorBandwidth < 1:
				return usagef("a bandwidth must be in bits a second, such as 50Mbit or 1Gbit")
			case c.Step <= 0 || c.RoundTrip < 0:
				return usagef("--step-time must be above 0, and --round-trip not below")
			}
			job, err := loadJob(cmd, args[0], 0)
			if err != nil {
				return err
			}
			if job.Kind != jobfile.KindTrain {
				return fmt.Errorf("%s: only a training job can be planned, and its kind is %q", args[0], job.Kind)
			}
			p := plan{estimate.Round(job, c), estimate.Suggest(job, c)}
			return report(cmd, p, p.print)
		},
	}
	addSetFlag(cmd)
	f := cmd.Flags()
	f.StringVar(&weights, "weights", "", "the `NUMBER` of trained weights, such as 124M or 1.5B")
	f.StringVar(&rows, "rows", "", fmt.Sprintf("the `NUMBER` of rows in the dataset (default: %d batches for each trainer)", estimate.AssumedSteps))
	f.StringVar(&bandwidth, "bandwidth", "100Mbit", "a trainer's `RATE` each way")
	f.StringVar(&aggregatorBandwidth, "aggregator-bandwidth", "", "an aggregator's `RATE` each way (default: a trainer's)")
	f.DurationVar(&c.Step, "step-time", time.Second, "how long one batch takes")
	f.DurationVar(&c.RoundTrip, "round-trip", 100*time.Millisecond, "the round trip between hosts")
	return cmd
}

// quantity reads a number with an optional k, M, G, B or T and one of the given
// units. It returns 0 for anything else.
func quantity(text, units string) float64 {
	parts := regexp.MustCompile(`(?i)^([0-9.e_]+) ?([kmgbt]?)(?:` + units + `)$`).FindStringSubmatch(text)
	if parts == nil {
		return 0
	}
	n, err := strconv.ParseFloat(strings.ReplaceAll(parts[1], "_", ""), 64)
	if err != nil {
		return 0
	}
	return n * map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9, "t": 1e12}[strings.ToLower(parts[2])]
}

func (p plan) print(w io.Writer) {
	size := func(n int64) string { return humanize.Bytes(uint64(n)) }
	span := func(seconds float64) time.Duration { return time.Duration(min(seconds, 9e9)+0.5) * time.Second }
	fmt.Fprintln(w, "An estimate, for trainers that are all alike:")
	table(w, nil, [][]string{
		{"  utilisation", fmt.Sprintf("%.0f%% of the whole job, and %.0f%% of its rounds", 100*p.OverallUtilisation, 100*p.Utilisation)},
		{"  the job", fmt.Sprintf("%v, of which %v is the start and %v the end", span(p.TotalSeconds), span(p.StartSeconds), span(p.EndSeconds))},
		{"  traffic in all", size(p.TotalBytes)},
		{"  aggregators", fmt.Sprint(p.Aggregators)},
		{"  a round", fmt.Sprintf("%.1f s, of which %.1f s is computing", p.RoundSeconds, p.ComputeSeconds)},
		{"  traffic a round", fmt.Sprintf("%s for each trainer, %s for each aggregator", size(p.TrainerBytes), size(p.AggregatorBytes))},
		{"  memory", fmt.Sprintf("%s more for each trainer, %s for each aggregator", size(p.TrainerMemory), size(p.AggregatorMemory))},
		{"  a checkpoint", size(p.CheckpointBytes)},
	})
	if len(p.Suggestions) == 0 {
		return
	}
	var rows [][]string
	for _, s := range p.Suggestions {
		rows = append(rows, []string{"  " + s.Setting, fmt.Sprintf("# %.0f%%", 100*s.Utilisation)})
	}
	fmt.Fprintln(w, "\nUnder [train], these would bring the utilisation of its rounds in turn to:")
	table(w, nil, rows)
}
