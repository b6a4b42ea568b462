!> The state of one attempt at a solution: its mesh, its optimiser, and what the checks have found.
module dynowrap_shooting_attempt
   use dynowrap_fine_steps, only: fine_steps_t
   use dynowrap_interior_point, only: interior_point_t
   use dynowrap_kinds, only: wp
   use dynowrap_path_check, only: path_report_t
   use dynowrap_shooting_constants, only: least_idle_iterations, max_idle_iterations, usual_steps
   use dynowrap_shooting_iterate, only: iterate_t
   use dynowrap_status, only: status_not_finite, status_ok
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: interval_table

   !> What else is known of a failure. `dynowrap._engines.shooting.engine` words them.
   integer, parameter, public :: no_detail = 0, rates_jump = 1, equality_between_nodes = 2, met_by_growth = 3, &
                                 falls_for_ever = 4

   type, public :: settings_t
      real(wp) :: tolerance = 1.0e-8_wp, rtol = 1.0e-6_wp, atol = 0  !! The documented defaults.
      real(wp) :: max_step = huge(1.0_wp)
      integer :: earlier_iterations = 0, max_iterations = 1000
      !> If not zero, each goal that is reached allows so many more iterations, up to the last.
      integer :: patience = 0, last_iteration = 0
   contains
      procedure :: renew_patience
   end type settings_t

   type, public :: attempt_t
      type(settings_t) :: settings
      type(iterate_t) :: iterate
      type(interior_point_t) :: optimiser
      type(path_report_t) :: paths
      type(fine_steps_t) :: fine  !! Unless empty, these steps and not the mesh's passed the last review.
      real(wp) :: cost_correction = 0  !! From the mesh's cost to theirs.
      integer :: detail = no_detail
      logical :: reviews_early = .false.  !! The mesh has misled the iterations, so every early iterate is checked.
      logical :: has_proven_mesh = .false.  !! It was judged in full before, and is likely to pass.
      logical :: keeps_nodes = .false.      !! Some mark switches, which no error estimate would miss.
      logical :: has_new_path_nodes = .false.  !! From the last review.
      integer :: slips = 0  !! How often a plain breach has come back after new nodes.
      logical :: keen = .false.  !! The judge has objected, so a state that decays is now held to its own size.
   contains
      procedure :: load, load_bounds, resume, is_futile
   end type attempt_t
contains
   pure subroutine renew_patience(self, iterations)
      class(settings_t), intent(inout) :: self
      integer, intent(in) :: iterations

      if (self%patience == 0) return
      self%max_iterations = max(self%max_iterations, iterations + min(self%patience, self%last_iteration - iterations))
   end subroutine renew_patience

   !> w at the start of each interval, with algebraic states after they have settled, and at the end.
   pure function interval_table(program, iterate) result(table)
      type(transcription_t), intent(in) :: program
      type(iterate_t), intent(in) :: iterate
      real(wp) :: table(program%n, size(program%first_grid))
      integer :: k

      do k = 1, size(iterate%nodes) - 1
         if (iterate%nodes(k)%opens) then
            table(:, iterate%nodes(k)%interval) = iterate%w(:program%n, k + merge(1, 0, program%plan%settles))
         end if
      end do
      table(:, size(table, 2)) = iterate%w(:program%n, size(iterate%nodes))
   end function interval_table

   !> Whether it has come no closer to feasibility for so much work that another start is the better bet.
   pure logical function is_futile(self, program)
      class(attempt_t), intent(in) :: self
      type(transcription_t), intent(in) :: program

      associate (idle => self%optimiser%idle_iterations)
         is_futile = idle > least_idle_iterations .and. &
                     idle*max(program%nodes/(usual_steps*size(program%first_grid)), 1.0_wp) > max_idle_iterations
      end associate
   end function is_futile

   !> Hand the iterate to the optimiser, and evaluate it.
   subroutine load(self, program, status)
      class(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      integer, intent(out) :: status
      logical :: finite

      call program%load(self%iterate, self%optimiser%problem, status)
      if (status /= status_ok) return
      call program%evaluate(self%optimiser%problem%point, finite)
      if (.not. finite) status = status_not_finite
   end subroutine load

   !> Once the sizes are known, loosen the bounds of the states, and load those that the iterate passes.
   subroutine load_bounds(self, program, status)
      class(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      integer, intent(out) :: status
      logical :: woke

      status = status_ok
      call program%bounds%loosen(self%optimiser%problem%loosening, self%optimiser%problem%scales%rows)
      call program%bounds%wake_at(self%iterate%w(:, 2:), woke)
      if (any(program%bounds%awake)) call self%load(program, status)
   end subroutine load_bounds

   subroutine resume(self, program, status)
      class(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      integer, intent(out) :: status

      call self%load(program, status)
      if (status == status_ok) call self%optimiser%resume(program, .false., status)
   end subroutine resume
end module dynowrap_shooting_attempt
