package prepare

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// settle makes the recipe, once all rows are read. The first held rows of the
// shuffled training split will be tested on, so nothing is learnt from them.
func (t *table) settle(held int64) error {
	plain := !slices.ContainsFunc(t.columns, func(c *column) bool {
		return c.words+c.dates > 0 || c.gaps > 0 && t.Fill == nil || c.isBlurred() && t.Standardize != Never
	})
	surveys := make([]*survey, len(t.columns))
	for i, c := range t.columns {
		var err error
		if surveys[i], err = t.newSurvey(c); err != nil {
			return err
		}
		if plain { // there is nothing to learn, which spares a pass
			surveys[i].rows, surveys[i].values = t.rows[train].len, c.rounded
		}
	}
	if !plain {
		err := t.eachTrainingRow(held, func(record []byte) {
			for i, s := range surveys {
				s.add(cellAt(record, i))
			}
		})
		if err != nil {
			return err
		}
	}
	if err := t.chooseEncoders(surveys); err != nil {
		return err
	}
	if !plain || t.Missing != nil || slices.ContainsFunc(t.columns, func(c *column) bool { return c.gaps > 0 }) {
		t.manifest.Recipe = &dataset.Recipe{Unused: t.unused, Missing: t.Missing}
		for _, e := range t.encoders {
			t.manifest.Recipe.Columns = append(t.manifest.Recipe.Columns, e.Column)
		}
	}
	t.inputs.Shape = []int{len(t.manifest.Features)}
	if size := t.inputs.Info(1).Size(); size > maxRowSize {
		return fmt.Errorf("%s gives %d features, but a row may take %d MiB; leave columns out with --ignore", t.Source, size/4, maxRowSize>>20)
	}
	t.noteColumns(surveys)
	if err := t.scale(surveys, held, plain); err != nil {
		return err
	}
	if t.manifest.Recipe != nil && t.manifest.ModelRecipe() == nil {
		t.notef("the recipe is too large to be stored with a model, which will take only encoded rows; to serve raw rows, leave columns out with --ignore")
	}
	return nil
}

func (t *table) eachTrainingRow(held int64, visit func(record []byte)) error {
	rows := t.rows[train]
	defer rows.rewind()
	record := make([]byte, rows.size)
	for i := range rows.len {
		if err := rows.next(record); err != nil {
			return err
		}
		if i >= held {
			visit(record)
		}
		if i%4096 == 0 && t.ctx.Err() != nil {
			return t.ctx.Err()
		}
	}
	return nil
}

// ownDataset shows how to train on a table whose only inputs are text.
const ownDataset = `To classify text, load the file in your own Dataset in a PyTorch script, as in: ` +
	`job = hypha_bridge.join(model); for batch in job.batches(DataLoader(YourDataset(FILE), batch_size=32)): ... (see docs/python.md). ` +
	`To train a language model on the text alone, use --text COLUMN`

func (t *table) chooseEncoders(surveys []*survey) error {
	leftOut := map[string][]string{}
	for i, s := range surveys {
		e, reason, err := t.learn(s)
		if err != nil {
			return err
		}
		if e == nil {
			leftOut[reason], t.unused = append(leftOut[reason], s.name), append(t.unused, s.name)
			continue
		}
		e.place, t.encoders = i, append(t.encoders, e)
		t.manifest.Features = append(t.manifest.Features, e.featureNames()...)
	}
	for _, reason := range slices.Sorted(maps.Keys(leftOut)) {
		t.notef("left out %s, as %s; --categories keeps a column of words", listColumns(leftOut[reason]), reason)
	}
	if len(t.encoders) > 0 {
		return nil
	}
	if slices.ContainsFunc(t.columns, func(c *column) bool { return c.words > 0 }) {
		return fmt.Errorf("%s has no column to learn from but text. %s", t.Source, ownDataset)
	}
	c := t.columns[0]
	return c.errorAt(c.firstGap, "%w", errMissing)
}

// noteColumns tells of all that was done to the columns that are kept.
func (t *table) noteColumns(surveys []*survey) {
	var categories, rare, yesNo, dates, units, filled, ids, blurred []string
	var gaps int64
	for _, e := range t.encoders {
		s := surveys[e.place]
		name := fmt.Sprintf("%.60q", e.Name)
		when := func(holds bool, names *[]string, detail string) {
			if holds {
				*names = append(*names, name+detail)
			}
		}
		number := e.Type == dataset.TypeNumber
		when(e.Type == dataset.TypeCategory, &categories, " ("+strconv.Itoa(len(e.Categories))+")")
		when(e.rare > 0, &rare, "")
		when(e.Type == dataset.TypeYesNo || number && s.truthful, &yesNo, "")
		when(e.Type == dataset.TypeDate, &dates, "")
		when(number && s.unit != "", &units, " ("+s.unit+")")
		when(number && (idName.MatchString(e.Name) || s.numbers >= fewValues && s.steps == s.numbers-1), &ids, "")
		when(e.exact && t.Standardize == Never, &blurred, "")
		if n := s.column.gaps; t.Fill != nil && (number || e.Type == dataset.TypeYesNo) {
			gaps += n
		} else {
			when(n > 0 && e.Fill != nil, &filled, fmt.Sprintf(" (%d)", n))
		}
	}
	t.filled += gaps
	for _, n := range []struct {
		names []string
		text  string
	}{
		{categories, "encoded %s as categories, with a feature for each value"},
		{rare, "the rarest values of %s have no feature of their own"},
		{yesNo, "encoded yes and no in %s as 1 and 0"},
		{dates, "encoded the dates in %s as year, month, day and weekday, and the hour if they have one"},
		{units, "read %s as numbers without their sign; a percentage becomes a fraction"},
		{filled, "filled the gaps in %s with the mean of the training rows; --fill sets another number"},
		{ids, "kept %s as a feature, though it looks like an id, which teaches a model nothing; leave it out with --ignore"},
		{blurred, "the values of %s are too close together for 32-bit floats, and some become equal; --standardize keeps them apart"},
	} {
		if len(n.names) > 0 {
			t.notef(n.text, list(n.names))
		}
	}
}

// scale standardizes every feature but the categories, which stay 0 and 1:
// a rare one would grow huge.
func (t *table) scale(surveys []*survey, held int64, plain bool) error {
	if len(t.manifest.Features) > maxScaled {
		t.wantsScaling(nil)
		return nil
	}
	var numbers moments
	for _, e := range t.encoders {
		if e.Type == dataset.TypeNumber {
			numbers = append(numbers, surveys[e.place].values)
		}
	}
	if !t.wantsScaling(append(numbers, moment{})) {
		return nil
	}
	if plain {
		t.manifest.Scaling = numbers.scaling()
		return nil
	}
	features := make(moments, len(t.manifest.Features))
	var values []float64
	err := t.eachTrainingRow(held, func(record []byte) {
		at := 0
		for _, e := range t.encoders {
			if at += len(e.Categories); e.Type == dataset.TypeCategory {
				continue
			}
			values = e.appendValues(values[:0], cellAt(record, e.place))
			for _, v := range values {
				features[at].add(v)
				at++
			}
		}
	})
	t.manifest.Scaling = features.scaling()
	return err
}

// declareColumns makes room for rows of cells.
func (t *table) declareColumns() error {
	if err := t.declare(safetensors.F32, []int{len(t.columns)}, t.target != ""); err != nil {
		return err
	}
	t.shuffleInstead(cellSize * len(t.columns))
	t.table, t.moments, t.record = t, nil, make([]byte, cellSize*len(t.columns))
	return nil
}
