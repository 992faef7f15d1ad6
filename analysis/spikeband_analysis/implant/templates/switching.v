// Records the nets of each part while the bench runs, to count how often they switch.
module switching;
    initial begin
        $dumpfile("switching.vcd");
        $dumpvars(1, @@parts);
    end
endmodule
