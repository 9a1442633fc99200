<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="quirks" instantiationToken="quirks">
  <CoSimulation modelIdentifier="quirks"/>
  <DefaultExperiment startTime="0"/>
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent"/>
    <Float64 name="u" valueReference="1" causality="input" start="0">
      <Alias name="valve"/>
    </Float64>
    <Float64 name="x" valueReference="2" causality="output" initial="exact" start="0">
      <Dimension valueReference="8"/>
      <Alias name="level"/>
    </Float64>
    <Float64 name="deaf" valueReference="3" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="steady" valueReference="4" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="inner" valueReference="5" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="talks" valueReference="6" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="tolerance" valueReference="7" causality="local"/>
    <UInt64 name="lags" valueReference="8" causality="structuralParameter" variability="fixed" start="1"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="2"/>
  </ModelStructure>
</fmiModelDescription>
