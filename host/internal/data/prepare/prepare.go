// Package prepare turns the files that people have into a dataset.
//
// A reader for each format hands rows to a shuffler, which spills to disk, so
// memory does not grow with the source. Slices are written to a hidden folder
// and moved into place once all are complete.
package prepare

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const maxRowSize = 16 << 20 // bytes of inputs in one row

// Run writes the dataset. Equal sources and options give equal bytes. After an
// error, or if ctx ends, nothing of the dataset is left behind.
func Run(ctx context.Context, opts Options) (dataset.Manifest, error) {
	if err := opts.Validate(); err != nil {
		return dataset.Manifest{}, err
	}
	p := &preparation{Options: opts, ctx: ctx, labels: newLabelSet(opts.ExactLabels), noted: map[string]bool{}}
	if _, err := os.Stat(opts.Source); err != nil {
		return dataset.Manifest{}, explainAbsence(opts.Source, err)
	}
	var err error
	if p.stage, err = newStage(opts.Out); err != nil {
		return dataset.Manifest{}, err
	}
	defer p.stage.remove()
	format, files, err := p.findFiles()
	if err != nil {
		return dataset.Manifest{}, cmp.Or(ctx.Err(), err)
	}
	if flags := opts.unused(format); len(flags) > 0 {
		p.notef("the source is read as %s (see --format), which has no use for %s", format, list(flags))
	}

	p.sourceRead = 0
	for _, f := range files {
		p.sourceSize += f.size
	}
	if err := p.read(format, files); err != nil {
		return dataset.Manifest{}, cmp.Or(ctx.Err(), err)
	}
	write := p.write
	if p.album != nil {
		write = p.album.write
	}
	if err := write(); err != nil {
		return dataset.Manifest{}, err
	}
	if err := p.stage.commit(p.manifest); err != nil {
		return dataset.Manifest{}, err
	}
	p.progress(1)
	return p.manifest, nil
}

// A preparation is one call of Run.
type preparation struct {
	Options
	ctx   context.Context
	stage *stage

	manifest dataset.Manifest
	inputs   dataset.Tensor
	labelled bool
	labels   *labelSet
	moments  moments // of the training rows, if they are lists of features
	rows     [splits]*shuffler
	text     [splits]*corpus
	filled   int64 // missing values that Fill stood in for

	table    *table              // if the rows are cells that a recipe has yet to encode
	album    *album              // if the rows are pictures that have yet to be decoded
	listings []listing           // tables that label the images
	embedded bool                // the images are inside a table
	declared map[string][]string // names of classes that the source states, by column

	packedSize   int64 // of the archives that the user gave
	unpackedSize uint64

	noted                  map[string]bool
	sourceSize, sourceRead int64
	reported               int64
}

func (p *preparation) read(format string, files []file) (err error) {
	switch format {
	case formatIDX, formatNumPy:
		unwrap(files, 0)
		err = p.readArrays(format, files)
	case formatImages:
		err = p.readImages(files)
	case formatText:
		err = eachFile(p.splitText(files), p.readText)
	default:
		err = p.readTables(files)
	}
	if err == nil && p.text[train] != nil {
		err = p.cutWindows()
	}
	if err == nil && (p.rows[train] == nil || p.rows[train].len == 0) {
		err = fmt.Errorf("%s has no rows to train on", p.Source)
	}
	if err == nil && p.Holdout > 0 && (p.text[test] != nil || p.text[train] == nil && p.rows[test].len > 0) {
		p.notef("the source has a test split of its own, so no rows are held out")
	}
	return err
}

// declare fixes what a row is. A reader calls it before add.
func (p *preparation) declare(dtype safetensors.DType, shape []int, labelled bool) error {
	inputs := dataset.Tensor{Name: "inputs", DType: dtype, Shape: shape}
	if p.rows[train] != nil {
		if inputs.String() != p.inputs.String() || labelled != p.labelled {
			return fmt.Errorf("it gives %s, but what came before gives %s", describe(inputs, labelled), describe(p.inputs, p.labelled))
		}
		return nil
	}
	row := inputs.Info(1)
	if row.Validate() != nil || row.Size() == 0 || row.Size() > maxRowSize {
		return fmt.Errorf("it gives %s, but a row must take from 1 byte to %d MiB", inputs, maxRowSize>>20)
	}
	p.inputs, p.labelled, p.moments = inputs, labelled, newMoments(inputs)
	for s := range p.rows {
		p.rows[s] = newShuffler(int(row.Size())+p.labelSize(), p.Seed, uint64(s), p.stage.scratch)
	}
	return nil
}

// shuffleInstead makes the shufflers take records of so many bytes, from which the
// inputs are made later. Their runs keep their length in rows, so that the order
// is that of an array with the same numbers.
func (p *preparation) shuffleInstead(size int) {
	for _, rows := range p.rows {
		rows.size = size + p.labelSize()
	}
}

func describe(inputs dataset.Tensor, labelled bool) string {
	if labelled {
		return inputs.String() + " with labels"
	}
	return inputs.String() + " without labels"
}

func (p *preparation) labelSize() int {
	if p.labelled {
		return labelSize
	}
	return 0
}

// add takes one row. It copies inputs.
func (p *preparation) add(s split, inputs []byte, l label) error {
	record, err := p.rows[s].add()
	if err != nil {
		return err
	}
	if s == train && p.moments != nil {
		p.moments.add(inputs)
	}
	if n := copy(record, inputs); p.labelled {
		l.put(record[n:])
	}
	return nil
}
