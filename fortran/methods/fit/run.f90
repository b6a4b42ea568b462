!> What a fit is given: the model, and the stretches of time that are compared with measurements.
module dynowrap_fit_run
   use dynowrap_fit_jumps, only: event_t
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   implicit none (type, external)
   private

   type, public :: plant_t
      class(model_t), pointer :: dynamics => null()
      class(model_t), pointer :: observe => null()  !! Not associated if the states themselves are measured.
      type(event_t), allocatable :: events(:)
      integer :: algebraic = 0
      logical :: discrete = .false.
   end type plant_t

   !> One experiment, or in multiple shooting a part of one. Unknowns count from 1, and 0 marks a fixed value.
   type, public :: run_t
      class(model_t), pointer :: initial => null()  !! x0 as a function of p, if it is one.
      real(wp), allocatable :: x0(:), p(:)
      integer, allocatable :: x0_unknown(:), p_unknown(:)
      real(wp), allocatable :: sizes(:)             !! (n) What the data say of each state's size; 0 if nothing.
      real(wp), allocatable :: knots(:)             !! The start, the breakpoints and the end; or the discrete steps.
      real(wp), allocatable :: inputs(:, :, :)      !! (m, degree + 1, pieces)
      real(wp), allocatable :: times(:)             !! Never falling.
      real(wp), allocatable :: measured(:, :), weights(:, :)  !! (outputs, times) A gap has weight 0.
      integer, allocatable :: end_unknown(:)        !! (n) The unknowns that the final state should meet,
      real(wp), allocatable :: end_weights(:)       !! and how much a mismatch counts.
   contains
      procedure :: unknowns
   end type run_t
contains
   !> The unknowns that the run's trajectory depends on: parameters, then initial states.
   pure function unknowns(self)
      class(run_t), intent(in) :: self
      integer, allocatable :: unknowns(:)

      unknowns = [pack(self%p_unknown, self%p_unknown > 0), pack(self%x0_unknown, self%x0_unknown > 0)]
   end function unknowns
end module dynowrap_fit_run
