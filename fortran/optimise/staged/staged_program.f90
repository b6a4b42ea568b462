!> A nonlinear program over a chain of nodes, as the interior point method sees it. docs/fast-engine.md has a picture.
!>
!> Each node has a vector w of states, parameters and controls. Its stage's model gives a term of the cost, constraints
!> g(w) >= 0 or g(w) = 0, and the states that the next node must have. Parameters are copied from node to node, and so
!> are controls, except where a node renews them. Any entry may have bounds, which every iterate keeps.
module dynowrap_staged_program
   use dynowrap_dispatch, only: riccati_padding
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_stages, only: stage_t
   use dynowrap_status, only: status_bad_argument, status_ok, status_too_large
   implicit none (type, external)
   private

   !> Consecutive stages of one size and one model, which can be evaluated together. It may be a single stage.
   type, public :: phase_t
      integer :: first = 1, last = 1                 !! Its nodes.
      integer :: n_states = 0, n_lasting = 0, n = 0  !! Where the states, the parameters and the controls end in w.
      integer :: n_linked = 0  !! So many entries of its first node come from the phase before; at most `n_lasting`.
   end type phase_t

   !> In this order: bounds, other inequalities, equalities.
   type, public :: constraints_t
      integer :: n_bounds = 0, n_inequalities = 0, n = 0  !! Where each kind ends.
      integer, allocatable :: node(:)
      !> The function that it limits, at whatever node: a variable for a bound, and a higher number otherwise.
      integer, allocatable :: row(:)
      integer, allocatable :: first(:), columns(:)        !! The gradients, as compressed rows.
      real(wp), allocatable :: slopes(:)
      real(wp), allocatable :: limits(:), widths(:)       !! Of a bound: its value, and its distance from the other.
   contains
      procedure, non_overridable :: append
   end type constraints_t

   type, public :: point_t
      real(wp), allocatable :: w(:, :)        !! (ld, nodes)
      real(wp), allocatable :: defects(:, :)  !! (n_states, nodes - 1) The model's next states minus the next node's.
      real(wp), allocatable :: defect_sums(:), defect_peaks(:)  !! Of the magnitudes, by variable.
      real(wp), allocatable :: g(:), slacks(:)
      real(wp) :: cost = 0
   end type point_t

   !> An extension calls `set_stages`, appends its constraints, and sets `n_rows` and `shares`.
   type, abstract, public :: staged_program_t
      integer :: n_states = 0, n = 0, ld = 0  !! Of the largest stage. The others are padded with zeros.
      integer :: nodes = 0, n_rows = 0
      type(phase_t), allocatable :: phases(:)
      type(stage_t), allocatable :: stages(:)
      integer, allocatable :: free(:)         !! The entries that are chosen, node by node.
      !> (n, nodes) A variable is one entry throughout one phase, and has one size. States are numbered first, then
      !> parameters, then controls; so with a single phase, entry i is variable i.
      integer, allocatable :: variables(:, :)
      integer :: n_state_variables = 0, n_lasting_variables = 0, n_variables = 0
      real(wp), allocatable :: shares(:)      !! (nodes) Of the horizon, so that regularisation ignores the mesh.
      !> (ld, n_states + 1 + n, nodes) Gradients of the next states and of the cost; the Hessian's lower triangle.
      real(wp), allocatable :: derivatives(:, :, :)
      !> A parameter that multiplies all rates, if any. As it nears zero nothing has any effect, so it falls gradually.
      integer :: duration_entry = 0
      type(constraints_t) :: constraints
      logical :: lacks_bounds = .false.       !! Set by `screen`. The optimiser pauses, so that they can be added.
      logical :: lacks_nodes = .false.        !! Likewise: the point evaluated last has values, but no derivatives.
   contains
      procedure(evaluate_interface), deferred :: evaluate_phase
      procedure(differentiate_interface), deferred :: differentiate_phase
      procedure(relax_interface), deferred :: relax
      procedure :: confine, screen, convexify
      procedure, non_overridable :: set_stages, evaluate, differentiate, add_gradients, along, spread_over_steps
   end type staged_program_t

   abstract interface
      !> Add the cost of a phase's nodes at `point%w`, and set their defects and their g other than bounds.
      subroutine evaluate_interface(self, phase, point, finite)
         import :: point_t, staged_program_t
         implicit none (type, external)
         class(staged_program_t), intent(inout) :: self
         integer, intent(in) :: phase
         type(point_t), intent(inout) :: point
         logical, intent(out) :: finite
      end subroutine evaluate_interface

      !> Set a phase's derivatives and slopes at the point evaluated last, for the Lagrangian
      !> cost_weight*cost + costates.defects - multipliers.g.
      subroutine differentiate_interface(self, phase, cost_weight, costates, multipliers)
         import :: staged_program_t, wp
         implicit none (type, external)
         class(staged_program_t), intent(inout) :: self
         integer, intent(in) :: phase
         real(wp), intent(in) :: cost_weight
         real(wp), contiguous, intent(in) :: costates(:, :), multipliers(:)
      end subroutine differentiate_interface

      !> May move the states of a finite point just evaluated, to lower its defects; it is then evaluated anew.
      subroutine relax_interface(self, point, finite)
         import :: point_t, staged_program_t
         implicit none (type, external)
         class(staged_program_t), intent(inout) :: self
         type(point_t), intent(inout) :: point
         logical, intent(inout) :: finite
      end subroutine relax_interface
   end interface
contains
   !> A program may leave out the bounds that its own map keeps. It then moves a trial point back within them here.
   subroutine confine(self, point, sizes, trial)
      class(staged_program_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: sizes(:)  !! By variable.
      type(point_t), intent(inout) :: trial

      associate (unused => self, also_unused => point, likewise => trial, too => sizes)
      end associate
   end subroutine confine

   !> Set `lacks_bounds` if the map passes such a bound at the point evaluated last, which is about to be taken.
   subroutine screen(self)
      class(staged_program_t), intent(inout) :: self

      self%lacks_bounds = .false.
   end subroutine screen

   !> A program may take from its Hessian what it knows to be concave at single nodes, until it is differentiated again.
   !> A shift of the whole Hessian that made up for that would damp every other direction too.
   subroutine convexify(self, changed)
      class(staged_program_t), intent(inout) :: self
      logical, intent(out) :: changed

      associate (unused => self)
      end associate
      changed = .false.
   end subroutine convexify

   !> For each defect, the value of its variable times the share of its step.
   pure subroutine spread_over_steps(self, values, spread)
      class(staged_program_t), intent(in) :: self
      real(wp), intent(in) :: values(:)
      real(wp), intent(out) :: spread(self%n_states, self%nodes - 1)
      integer :: k, i

      spread = 0
      do k = 1, self%nodes - 1
         do i = 1, self%stages(k + 1)%n_mapped
            spread(i, k) = self%shares(k)*values(self%variables(i, k + 1))
         end do
      end do
   end subroutine spread_over_steps

   !> Lay out the stages, and list the bounds as the first constraints.
   subroutine set_stages(self, phases, renews, lower, upper, n_constraints, n_slopes, status)
      class(staged_program_t), intent(inout) :: self
      type(phase_t), intent(in) :: phases(:)
      logical, intent(in) :: renews(:)  !! (nodes) Whether a node has controls of its own.
      !> (n, nodes) Overwritten. Equal bounds fix an entry that would be chosen; any other needs an equality for that.
      real(wp), contiguous, intent(inout) :: lower(:, :), upper(:, :)
      integer, intent(in) :: n_constraints, n_slopes  !! The room for other constraints, and for their gradients.
      integer, intent(out) :: status
      integer :: error

      self%lacks_bounds = .false.
      call lay_out(self, phases, renews)
      call gather_bounds(self%stages, lower, upper)
      call reserve(self%constraints, count(lower > -infinity) + count(upper < infinity), n_constraints, n_slopes)
      call list_entries(self, lower, upper, status)
      if (allocated(self%derivatives)) deallocate (self%derivatives)
      allocate (self%derivatives(self%ld, self%n_states + 1 + self%n, self%nodes), stat=error)
      if (error /= 0) status = status_too_large
      if (status == status_ok) self%derivatives = 0
   end subroutine set_stages

   pure subroutine lay_out(self, phases, renews)
      class(staged_program_t), intent(inout) :: self
      type(phase_t), intent(in) :: phases(:)
      logical, intent(in) :: renews(:)
      integer :: p, k, i

      self%phases = phases
      self%nodes = size(renews)
      self%n_states = maxval(max(phases%n_states, phases%n_linked))
      self%n = maxval(phases%n)
      self%ld = riccati_padding*((self%n - 1)/riccati_padding + 1)
      self%n_state_variables = sum(phases%n_states)
      self%n_lasting_variables = sum(phases%n_lasting)
      self%n_variables = sum(phases%n)
      if (allocated(self%stages)) deallocate (self%stages, self%variables)
      allocate (self%stages(self%nodes), self%variables(self%n, self%nodes))
      self%variables = 0
      do p = 1, size(phases)
         associate (phase => phases(p))
            do k = phase%first, phase%last
               self%stages(k) = stage_t(phase%n, phase%n_states, merge(phase%n_lasting, phase%n, renews(k)), 0, 0)
            end do
            self%stages(phase%first) = stage_t(phase%n, phase%n_linked, phase%n_linked, 0, 0)
            do i = 1, phase%n
               if (i <= phase%n_states) then
                  k = sum(phases(:p - 1)%n_states)
               else if (i <= phase%n_lasting) then
                  k = sum(phases(:p - 1)%n_lasting) + sum(phases(p + 1:)%n_states)
               else
                  k = sum(phases(:p - 1)%n) + sum(phases(p + 1:)%n_lasting)
               end if
               self%variables(i, phase%first:phase%last) = k + i
            end do
         end associate
      end do
   end subroutine lay_out

   !> Move the bounds of a copy to the node that it comes from. They limit one number, which needs only one barrier.
   pure subroutine gather_bounds(stages, lower, upper)
      type(stage_t), intent(in) :: stages(:)
      real(wp), contiguous, intent(inout) :: lower(:, :), upper(:, :)
      integer :: k, i

      do k = size(stages), 2, -1
         do i = stages(k)%n_mapped + 1, stages(k)%n_kept
            lower(i, k - 1) = max(lower(i, k - 1), lower(i, k))
            upper(i, k - 1) = min(upper(i, k - 1), upper(i, k))
            lower(i, k) = -infinity
            upper(i, k) = infinity
         end do
      end do
   end subroutine gather_bounds

   !> List the free entries and the bounds, each node's from its last entry down: controls are eliminated first.
   pure subroutine list_entries(self, lower, upper, status)
      class(staged_program_t), intent(inout) :: self
      real(wp), contiguous, intent(in) :: lower(:, :), upper(:, :)
      integer, intent(out) :: status
      integer :: free(size(lower)), n_free, k, i, slope

      status = status_ok
      n_free = 0
      do k = 1, self%nodes
         self%stages(k)%first_free = n_free + 1
         do i = self%stages(k)%n, 1, -1
            if (i > self%stages(k)%n_kept) then
               if (lower(i, k) == upper(i, k)) cycle
               n_free = n_free + 1
               free(n_free) = i
            end if
            if (lower(i, k) >= upper(i, k)) status = status_bad_argument
            do slope = 1, -1, -2
               associate (limit => merge(lower(i, k), upper(i, k), slope > 0), bounds => self%constraints)
                  if (abs(limit) == infinity) cycle
                  call bounds%append(k, self%variables(i, k), [i])
                  bounds%slopes(bounds%n) = slope
                  bounds%limits(bounds%n) = limit
                  bounds%widths(bounds%n) = upper(i, k) - lower(i, k)
               end associate
            end do
         end do
         self%stages(k)%last_free = n_free
      end do
      self%free = free(:n_free)
      self%constraints%n_bounds = self%constraints%n
      self%constraints%n_inequalities = self%constraints%n
   end subroutine list_entries

   pure subroutine reserve(self, bounds, others, slopes)
      type(constraints_t), intent(out) :: self
      integer, intent(in) :: bounds, others, slopes

      allocate (self%node(bounds + others), self%row(bounds + others), self%first(bounds + others + 1), &
                self%columns(bounds + slopes), source=1)
      allocate (self%slopes(bounds + slopes), self%limits(bounds), self%widths(bounds), source=0.0_wp)
   end subroutine reserve

   !> After the last inequality, set `n_inequalities` to `n`.
   pure subroutine append(self, node, row, columns)
      class(constraints_t), intent(inout) :: self
      integer, intent(in) :: node, row
      integer, intent(in) :: columns(:)  !! Rising.

      self%n = self%n + 1
      self%node(self%n) = node
      self%row(self%n) = row
      self%first(self%n + 1) = self%first(self%n) + size(columns)
      self%columns(self%first(self%n):self%first(self%n + 1) - 1) = columns
   end subroutine append

   !> The cost, the defects and g at `point%w`.
   subroutine evaluate(self, point, finite)
      class(staged_program_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      logical, intent(out) :: finite
      integer :: p, c

      associate (bounds => self%constraints)
         do c = 1, bounds%n_bounds
            point%g(c) = bounds%slopes(c)*(point%w(bounds%columns(c), bounds%node(c)) - bounds%limits(c))
         end do
      end associate
      point%cost = 0
      do p = 1, size(self%phases)
         call self%evaluate_phase(p, point, finite)
         if (.not. finite) return
      end do
      call sum_defects(self, point)
   end subroutine evaluate

   pure subroutine sum_defects(self, point)
      class(staged_program_t), intent(in) :: self
      type(point_t), intent(inout) :: point
      real(wp) :: total, peak
      integer :: p, i, k

      if (.not. allocated(point%defect_sums)) then
         allocate (point%defect_sums(self%n_lasting_variables), point%defect_peaks(self%n_lasting_variables), &
                   source=0.0_wp)
      end if
      do p = 1, size(self%phases)
         do i = 1, max(self%phases(p)%n_states, self%phases(p)%n_linked)
            total = 0
            peak = 0
            do k = max(self%phases(p)%first - 1, 1), self%phases(p)%last - 1
               total = total + abs(point%defects(i, k))
               peak = max(peak, abs(point%defects(i, k)))
            end do
            point%defect_sums(self%variables(i, self%phases(p)%first)) = total
            point%defect_peaks(self%variables(i, self%phases(p)%first)) = peak
         end do
      end do
   end subroutine sum_defects

   subroutine differentiate(self, cost_weight, costates, multipliers)
      class(staged_program_t), intent(inout) :: self
      real(wp), intent(in) :: cost_weight
      real(wp), contiguous, intent(in) :: costates(:, :), multipliers(:)
      integer :: p

      do p = 1, size(self%phases)
         call self%differentiate_phase(p, cost_weight, costates, multipliers)
      end do
   end subroutine differentiate

   !> The gradient of cost_weight*cost - multipliers.g, node by node.
   pure subroutine add_gradients(self, cost_weight, multipliers, gradient)
      class(staged_program_t), intent(in) :: self
      real(wp), intent(in) :: cost_weight, multipliers(self%constraints%n)
      real(wp), intent(out) :: gradient(self%ld, self%nodes)
      integer :: k, c, i, before

      do before = 0, self%ld - 1, riccati_padding  ! Chunks of a known length need no loop.
         do k = 1, self%nodes
            !$omp simd
            do i = 1, riccati_padding
               gradient(before + i, k) = cost_weight*self%derivatives(before + i, self%n_states + 1, k)
            end do
         end do
      end do
      associate (g => self%constraints)
         do c = 1, g%n
            k = g%node(c)
            do i = g%first(c), g%first(c + 1) - 1
               gradient(g%columns(i), k) = gradient(g%columns(i), k) - multipliers(c)*g%slopes(i)
            end do
         end do
      end associate
   end subroutine add_gradients

   !> The change of each constraint along a step, to first order.
   pure subroutine along(self, step, changes)
      class(staged_program_t), intent(in) :: self
      real(wp), intent(in) :: step(self%ld, self%nodes)
      real(wp), intent(out) :: changes(self%constraints%n)
      integer :: c, i

      associate (g => self%constraints)
         do c = 1, g%n_bounds
            changes(c) = g%slopes(c)*step(g%columns(c), g%node(c))
         end do
         do c = g%n_bounds + 1, g%n
            changes(c) = 0
            do i = g%first(c), g%first(c + 1) - 1
               changes(c) = changes(c) + g%slopes(i)*step(g%columns(i), g%node(c))
            end do
         end do
      end associate
   end subroutine along
end module dynowrap_staged_program
