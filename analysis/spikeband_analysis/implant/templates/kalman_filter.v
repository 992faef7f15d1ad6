// The steady-state Kalman filter on one 16-bit multiply-accumulator (Nason et al. 2020, supplement S2.4).
//
// In each bin, with the operands [inputs, state, position]:
//
//     inputs   = features - mean, or 0 where that is beyond the limit
//     state    = (offset + coefficients * operands) >>> SHIFT, saturated
//     position = the first half of the state; or, with INTEGRATES, the last position plus that half
//
// Words are signed, and word 0 of a port is its lowest. A table lists its word 0 first, as its highest.
module kalman_filter #(
    parameter FEATURES = 1,
    parameter FINGERS = 1,
    parameter LAG_BINS = 0,
    parameter HISTORY_BINS = 0,
    parameter TOLERATED = 0,          // with more unusable features than this in a bin, the fingers keep still
    parameter SHIFT = 14,
    parameter INTEGRATES = 0,
    parameter MOVEMENT_SHIFT = 0,     // from a step of the movement to a step of the position
    parameter KNEE_SQUARED = 0,       // movement much slower than the knee is damped; 0 for none
    // These three follow from the others.
    parameter ROWS = 2 * FINGERS,
    parameter COLUMNS = (HISTORY_BINS + 1) * FEATURES + 3 * FINGERS,
    parameter TERMS = ROWS * COLUMNS,
    // The tables.
    parameter [16*FEATURES-1:0] MEAN = 0,
    parameter [16*FEATURES-1:0] LIMIT = 0,     // 0 for a feature that is not read
    parameter [16*TERMS-1:0] COEFFICIENTS = 0, // row by row
    parameter [32*ROWS-1:0] OFFSET = 0,
    parameter [16*FINGERS-1:0] LOW = 0,        // the position's bounds
    parameter [16*FINGERS-1:0] HIGH = 0
) (
    input wire clock,
    input wire reset,                       // synchronous
    input wire start,                       // a rising edge begins a bin
    input wire [16*FEATURES-1:0] features,  // they must keep still until done. -32768 stands for no value
    output wire [16*FINGERS-1:0] position,
    output reg done                         // high for one clock, once the position is the new bin's
);
    localparam signed [15:0] LARGEST = 32767;
    localparam FACTOR_BITS = 14;
    localparam SUM_BITS = 32 + $clog2(COLUMNS + 1);  // so wide that no sum overflows

    wire signed [15:0] mean[0:FEATURES-1], limit[0:FEATURES-1], feature[0:FEATURES-1];
    wire signed [15:0] coefficient[0:TERMS-1], low[0:FINGERS-1], high[0:FINGERS-1];
    wire signed [31:0] offset[0:ROWS-1];

    // The operands: the inputs of the last bins with the newest first, then the state, then the position.
    localparam STATE = (LAG_BINS + HISTORY_BINS + 1) * FEATURES;
    localparam POSITION = STATE + ROWS;
    localparam OPERANDS = POSITION + FINGERS;
    (* mem2reg *) reg signed [15:0] operand[0:OPERANDS-1];
    (* mem2reg *) reg signed [15:0] new_state[0:ROWS-1];
    // Movement of less than a count of the position is carried over to the next bin.
    localparam CARRIED_BITS = FACTOR_BITS + MOVEMENT_SHIFT;
    (* mem2reg *) reg [CARRIED_BITS-1:0] carried[0:FINGERS-1];

    genvar each;
    generate
        for (each = 0; each < FEATURES; each = each + 1) begin : by_feature
            assign mean[each] = MEAN[16*(FEATURES-1-each)+:16];
            assign limit[each] = LIMIT[16*(FEATURES-1-each)+:16];
            assign feature[each] = features[16*each+:16];
        end
        for (each = 0; each < TERMS; each = each + 1) begin : by_term
            assign coefficient[each] = COEFFICIENTS[16*(TERMS-1-each)+:16];
        end
        for (each = 0; each < ROWS; each = each + 1) begin : by_row
            assign offset[each] = OFFSET[32*(ROWS-1-each)+:32];
        end
        for (each = 0; each < FINGERS; each = each + 1) begin : by_finger
            assign low[each] = LOW[16*(FINGERS-1-each)+:16];
            assign high[each] = HIGH[16*(FINGERS-1-each)+:16];
            assign position[16*each+:16] = operand[POSITION+each];
        end
    endgenerate

    localparam IDLE = 0, LOAD = 1, CHECK = 2, MULTIPLY = 3, UPDATE = 4, SQUARE = 5, DIVIDE = 6, MOVE = 7;
    reg [2:0] phase;
    reg was_start;
    reg [$clog2(FEATURES+1)-1:0] loaded, unusable;
    reg [$clog2(TERMS)-1:0] term;
    reg [$clog2(COLUMNS)-1:0] column;
    reg [$clog2(ROWS)-1:0] row, finger;
    reg [3:0] divided;

    wire signed [16:0] centred = feature[loaded] - mean[loaded];
    wire is_usable = centred <= limit[loaded] && -centred <= limit[loaded];

    // The knee's factor is speed^2 / (speed^2 + knee^2), by long division, one bit a clock.
    reg signed [SUM_BITS-1:0] accumulator;
    reg [SUM_BITS:0] remainder;
    reg [FACTOR_BITS-1:0] quotient;
    wire [SUM_BITS:0] divisor = accumulator + KNEE_SQUARED;
    wire [SUM_BITS:0] doubled = remainder << 1;
    wire signed [15:0] factor = KNEE_SQUARED != 0 ? quotient : 1 << FACTOR_BITS;

    // The multiply-accumulator: sum = addend + left * right.
    wire signed [15:0] movement = operand[STATE+finger];
    wire signed [15:0] left = phase == MULTIPLY ? coefficient[term] : phase == SQUARE ? movement : factor;
    wire signed [15:0] right = phase == MULTIPLY ? operand[LAG_BINS*FEATURES+column] : movement;
    wire signed [SUM_BITS-1:0] addend =
        phase == MOVE ? $signed({1'b0, carried[finger]}) : phase == MULTIPLY && column == 0 ? offset[row] : accumulator;
    wire signed [31:0] product = left * right;
    wire signed [SUM_BITS-1:0] sum = addend + product;

    wire signed [SUM_BITS-1:0] moved = operand[POSITION+finger] + (sum >>> CARRIED_BITS);
    wire signed [SUM_BITS-1:0] wanted = INTEGRATES ? moved : movement;

    function signed [15:0] clipped(input signed [SUM_BITS-1:0] value, input signed [15:0] least, most);
        clipped = value < least ? least : value > most ? most : value[15:0];
    endfunction

    // Every counter is back at 0 when its phase ends.
    integer i;
    always @(posedge clock) begin
        was_start <= start;
        done <= 0;
        case (phase)
            IDLE: if (start && !was_start) begin
                for (i = FEATURES; i < STATE; i = i + 1) operand[i] <= operand[i-FEATURES];
                unusable <= 0;
                phase <= LOAD;
            end
            LOAD: begin
                operand[loaded] <= is_usable ? centred[15:0] : 16'd0;
                if (!is_usable && limit[loaded] != 0) unusable <= unusable + 1;
                loaded <= loaded + 1;
                if (loaded == FEATURES - 1) begin
                    loaded <= 0;
                    phase <= CHECK;
                end
            end
            CHECK: begin
                done <= unusable > TOLERATED;
                phase <= unusable > TOLERATED ? IDLE : MULTIPLY;
            end
            MULTIPLY: begin
                accumulator <= sum;
                term <= term + 1;
                column <= column + 1;
                if (column == COLUMNS - 1) begin
                    new_state[row] <= clipped(sum >>> SHIFT, -LARGEST, LARGEST);
                    column <= 0;
                    row <= row + 1;
                end
                if (term == TERMS - 1) begin
                    {term, row} <= 0;
                    phase <= UPDATE;
                end
            end
            UPDATE: begin
                for (i = 0; i < ROWS; i = i + 1) operand[STATE+i] <= new_state[i];
                accumulator <= 0;
                phase <= KNEE_SQUARED != 0 ? SQUARE : MOVE;
            end
            SQUARE: begin
                accumulator <= sum;
                remainder <= sum;
                finger <= finger + 1;
                if (finger == FINGERS - 1) begin
                    finger <= 0;
                    phase <= DIVIDE;
                end
            end
            DIVIDE: begin
                quotient <= {quotient[FACTOR_BITS-2:0], doubled >= divisor};
                remainder <= doubled >= divisor ? doubled - divisor : doubled;
                divided <= divided + 1;
                if (divided == FACTOR_BITS - 1) begin
                    divided <= 0;
                    phase <= MOVE;
                end
            end
            MOVE: begin
                operand[POSITION+finger] <= clipped(wanted, low[finger], high[finger]);
                carried[finger] <= INTEGRATES ? sum[CARRIED_BITS-1:0] : 0;
                finger <= finger + 1;
                if (finger == FINGERS - 1) begin
                    finger <= 0;
                    done <= 1;
                    phase <= IDLE;
                end
            end
        endcase
        if (reset) begin
            for (i = 0; i < OPERANDS; i = i + 1) operand[i] <= 0;
            for (i = 0; i < FINGERS; i = i + 1) carried[i] <= 0;
            {was_start, done, loaded, term, column, row, finger, divided} <= 0;
            phase <= IDLE;
        end
    end
endmodule
