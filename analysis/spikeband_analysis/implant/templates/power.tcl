# OpenSTA: one part's power, with every net switching as often as its nets did on average in the simulation.
read_liberty cells.lib
read_verilog netlist/@@part.v
link_design @@part
set_cmd_units -time ns
create_clock -period @@period_ns [get_ports clock]
set_power_activity -global -activity @@activity -duty 0.5
report_power -digits 6
