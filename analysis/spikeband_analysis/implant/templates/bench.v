// Checks the implant against the integer model, and ends with an error at the first word that differs.
// In this folder:
//
//     iverilog -o bench *.v && vvp bench
//
// With +bins=N after that, it stops after N bins.
module bench;
    localparam BINS = @@bins, FEATURES = @@features, FINGERS = @@fingers;
    localparam BITS = @@bits, BIN_SAMPLES = @@bin_samples, CLOCKS_PER_SAMPLE = @@clocks_per_sample;

    reg [15:0] given[0:BINS*BIN_SAMPLES*FEATURES-1];
    reg [15:0] expected_features[0:BINS*FEATURES-1];
    reg [15:0] expected_position[0:BINS*FINGERS-1];

    reg sample_clock = 0, clock = 0, reset = 1;
    reg [BITS*FEATURES-1:0] inputs = 0, next_inputs;
    wire [16*FEATURES-1:0] features;
    wire [16*FINGERS-1:0] position;
    wire done;

    implant implant (
        .sample_clock(sample_clock), .clock(clock), .reset(reset),
        .inputs(inputs), .features(features), .position(position), .done(done)
    );

    integer wanted_bins, checked = 0, sample, channel, word;

    task tick;
        begin
            #1 clock = 1;
            #1 clock = 0;
        end
    endtask

    task one_sample;
        begin
            #1 sample_clock = 1;
            repeat (CLOCKS_PER_SAMPLE / 2) tick;
            sample_clock = 0;
            repeat (CLOCKS_PER_SAMPLE - CLOCKS_PER_SAMPLE / 2) tick;
        end
    endtask

    task check(input [8*8-1:0] name, input [15:0] found, input [15:0] expected);
        if (^expected === 1'bx) $fatal(1, "FAIL: the vectors have no %0s %0d for bin %0d", name, word, checked);
        else if (found !== expected) $fatal(1, "FAIL: bin %0d, %0s %0d is %h, not %h", checked, name, word, found, expected);
    endtask

    always @(negedge clock) if (done) begin
        for (word = 0; word < FEATURES; word = word + 1)
            check("feature", features[16*word+:16], expected_features[checked*FEATURES+word]);
        for (word = 0; word < FINGERS; word = word + 1)
            check("position", position[16*word+:16], expected_position[checked*FINGERS+word]);
        checked = checked + 1;
    end

    initial begin
        $readmemh("@@inputs_file", given);
        $readmemh("features.hex", expected_features);
        $readmemh("expected.hex", expected_position);
        if (!$value$plusargs("bins=%d", wanted_bins)) wanted_bins = BINS;
        one_sample;
        reset = 0;
        for (sample = 0; sample < wanted_bins * BIN_SAMPLES; sample = sample + 1) begin
            for (channel = 0; channel < FEATURES; channel = channel + 1)
                next_inputs[BITS*channel+:BITS] = given[sample*FEATURES+channel];
            inputs = next_inputs;
            one_sample;
        end
        repeat (BIN_SAMPLES * CLOCKS_PER_SAMPLE) tick;  // the filter has one bin's time for the last
        if (checked != wanted_bins) $fatal(1, "FAIL: %0d positions came for %0d bins", checked, wanted_bins);
        $display("PASS: %0d bins equal the integer model", checked);
        $finish;
    end
endmodule
